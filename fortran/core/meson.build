# The modules that are copied: see ../dispatch. Each comes after those that it uses.
core_includes = include_directories('.')
vector_files = files('../common/kinds.f90', 'linalg/vectors.F90')
batch_file = files('model/batch.f90')
kernel_files = files('linalg/short_kernels.f90', 'linalg/long_kernels.f90', 'linalg/kernels.f90', 'linalg/products.f90')
storage_file = files('linalg/storage.f90')
cholesky_file = files('linalg/cholesky.f90')
table_file = files('surrogate/residual_table.f90')
model_files = files(
  'model/frame.F90',
  'model/inverse.F90',
  'model/point_set.F90',
  'model/quadratic.F90',
  'model/update.F90',
  'model/shift.F90',
  'model/rebuild.F90',
  'model/stencil.F90',
  'model/first_model.F90',
  'model/derivatives.F90',
  'steps/trust_region.F90',
  'steps/trust_step.F90',
  'steps/geometry_step.F90',
)
powell_files = files('powell/first_points.F90', 'powell/reset_test.F90', 'powell/rescue.F90', 'powell/iteration.F90')

# What `minimize` does at each step.
descent_files = files(
  'steps/ball_step.f90',
  'surrogate/residual_model.F90',
  'steps/squares_step.F90',
  'surrogate/fading.F90',
  'surrogate/row_hessians.F90',
  'surrogate/output_model.F90',
  'surrogate/confinement.F90',
  'surrogate/surrogate.F90',
  'surrogate/intake.F90',
  'surrogate/metric.F90',
  'merit/merit.F90',
  'adaptive/barrier.F90',
  'adaptive/start/scales.F90',
  'adaptive/finish/goal.F90',
  'adaptive/spare_points.F90',
  'adaptive/lull.F90',
  'adaptive/renewal.F90',
  'adaptive/descent.F90',
)
# What it does only under constraints or a loss, which have no sized copies.
unsized_files = files(
  'constraints/elastic_qp.f90',
  'constraints/krylov_qp.f90',
  'constraints/weights.f90',
  'constraints/penalty_step.f90',
  'merit/penalty.f90',
  'surrogate/loss_model.f90',
  'steps/loss_step.f90',
  'surrogate/loss_surrogate.f90',
)

# What it does a few times in a run.
cold_files = files(
  'merit/squares.F90',
  'surrogate/hessian_guess.F90',
  'adaptive/start/axes.F90',
  'adaptive/measure/near_points.F90',
  'adaptive/start/probe.F90',
  'adaptive/start/sounding.F90',
  'adaptive/start/weak_variables.F90',
  'adaptive/start/amplitudes.F90',
  'adaptive/start/opening.F90',
  'adaptive/start/warm_start.F90',
  'adaptive/explorers.F90',
  'adaptive/finish/survey.F90',
  'adaptive/finish/audit.F90',
  'adaptive/measure/roughness.F90',
  'adaptive/kinks/kinks.F90',
  'adaptive/finish/escape.F90',
  'adaptive/finish/findings.F90',
  'adaptive/finish/looks.F90',
  'adaptive/finish/examination.F90',
  'adaptive/finish/ending.F90',
  'adaptive/finish/standard_errors.F90',
  'adaptive/finish/shrinkage.F90',
  'adaptive/intervals/intervals.F90',
)
cold_unsized_files = files(
  'constraints/polytope.f90',
  'merit/losses.f90',
)
iteration_files = files('adaptive/choice.F90', 'adaptive/iteration.F90')
