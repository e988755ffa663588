# The hot code is compiled many times: for each instruction set, and again for each small number of variables.
# See "Copies of the core" in docs/architecture.md.
largest_sizes = get_option('sized_copies') ? {'powell': 10, 'adaptive': 8} : {}

instruction_sets = {'portable': []}
if x86 and fc.get_id() == 'gcc'
  instruction_sets += {'avx2': ['-mavx2'], 'avx512': ['-mavx512f', '-mprefer-vector-width=512']}
elif x86
  instruction_sets += {'avx2': ['-march=x86-64-v3'], 'avx512': ['-march=x86-64-v4']}
endif

joining = fc.get_supported_arguments(
  '-fopenmp-simd',
  '-ffree-line-length-none',
  '-Wno-unused-function',  # no copy needs all of the source
  '-Wno-integer-division',
  '-fno-ipa-sra',  # these two take time to compile, and gain nothing
  '-fno-schedule-insns2',
  '-fdata-sections',  # so that the linker can drop the tables of types that nothing uses
  '-fno-asynchronous-unwind-tables',  # the core calls nothing that throws
)
# What pays of -O3, which takes a third longer to compile.
tuning = fc.get_supported_arguments(
  '-fpeel-loops',
  '-fipa-cp-clone',
  '-fvect-cost-model=cheap',
  '--param=inline-unit-growth=1000',
  '--param=large-stack-frame-growth=100000',
  '-fno-trapping-math',  # lets `merge` vectorise
  '--param=vect-epilogues-nomask=0',  # padded vectors have no tail
  '-fno-tree-loop-distribute-patterns',  # memset is slow to start on short vectors
)
if x86 and host_machine.system() != 'windows'  # work vectors start a cache line, so that no load spans two
  tuning += fc.get_supported_arguments('-mpreferred-stack-boundary=6', '-mincoming-stack-boundary=4')
elif x86
  tuning += '-Wa,-muse-unaligned-vector-move'  # GCC does not align the stack for AVX there
endif
# Work vectors go on the stack only in units where none grows with the residuals, the constraints or n squared.
on_stack = fc.get_supported_arguments('-fstack-arrays')
# Inlining specialises the short kernels, and saves a call for every four columns in the long ones.
inlining = fc.get_supported_arguments('--param=max-inline-insns-auto=150')
less_inlining = fc.get_supported_arguments('--param=max-inline-insns-auto=60')

# A copy has its units, and for each method, the unit that makes it and the runs that it suits. Where several copies
# suit a run, the last is chosen.
copies = {}
kernels = [vector_files, kernel_files, storage_file, table_file]
foreach set, unused : instruction_sets
  units = {
    f'@set@_kernels': kernels,
    f'@set@_hot': [vector_files, model_files, batch_file, powell_files, cholesky_file, descent_files],
    f'@set@_rows': [vector_files, unsized_files],
    f'@set@_cold': [vector_files, batch_file, cold_files, cold_unsized_files, iteration_files],
  }
  methods = {'powell': ['hot', 'options%powell'], 'adaptive': ['cold', '.not. options%powell']}
  copies += {set: {'set': set, 'units': units, 'methods': methods, 'sizes': {}}}
endforeach
sized_set = x86 ? 'avx2' : 'portable'
foreach method, largest : largest_sizes
  foreach n : range(2, 1 + (largest < get_option('largest_copy') ? largest : get_option('largest_copy')))
    name = f'@method@_@n@'
    hot = [vector_files, kernel_files, storage_file, model_files]
    if method == 'powell'
      points = 2 * n + 1
      sizes = {'M': points, 'METRIC': '.false.'}
      units = {f'@name@_hot': [hot, batch_file, powell_files]}
      methods = {method: ['hot', f'options%powell .and. n == @n@ .and. options%npt == @points@']}
    else
      points = (n + 1) * (n + 2) / 2
      sizes = {'METRIC': '.true.'}
      units = {
        f'@sized_set@_kernels': kernels,
        f'@name@_hot': [hot, cholesky_file, descent_files],
        f'@name@_cold': [vector_files, batch_file, cold_files, iteration_files],
      }
      methods = {method: ['cold', f'n == @n@ .and. .not. (options%powell .or. options%constrained .or. options%loss > 0)']}
    endif
    grain = points > 40 ? 8 : 4  # the long kernels take whole lines
    sizes += {'N': n, 'GRAIN': grain, 'NP': (n + grain - 1) / grain * grain, 'MP': (points + grain - 1) / grain * grain}
    copies += {name: {'set': sized_set, 'units': units, 'methods': methods, 'sizes': sizes}}
  endforeach
endforeach

sources = {}
uses = {'powell': [], 'adaptive': []}
choices = uses
foreach name, copy : copies
  words = []
  inputs = []
  foreach size, value : copy['sizes']
    words += f'FIXED_@size@=@value@'
  endforeach
  foreach unit, modules : copy['units']
    words += [unit + ':', modules]
    inputs += modules
  endforeach
  foreach unit, unused : copy['units']
    if unit.startswith(name)
      entries = 'new_powell,new_adaptive' + (name == 'portable' ? ',prepare_linear' : '')
      source = configure_file(input: inputs, output: unit + '.F90', command: join + [unit, entries, words])
      library = {f'@name@_cold': 'cold', copy['set'] + '_hot': unit, copy['set'] + '_rows': unit}.get(unit, copy['set'])
      sources += {library: sources.get(library, []) + source}
    endif
  endforeach
  least = name == 'portable' ? 'plainest' : copy['set']
  foreach method, way : copy['methods']
    use = '    use bobyqa_@0@_@1@, only: @2@_@0@ => new_@2@'.format(name, way[0], method)
    choice = '        if (widest >= @0@ .and. @1@) &\n            new => @2@_@3@'.format(least, way[1], method, name)
    uses += {method: uses[method] + use}
    choices += {method: choices[method] + choice}
  endforeach
endforeach

level = get_option('optimization') == '3' and fc.get_id() == 'gcc' ? ['optimization=2'] : []
core_copies = []
foreach set, flags : instruction_sets
  earlier = []
  foreach library, more : {set: on_stack + inlining, f'@set@_hot': on_stack + less_inlining, f'@set@_rows': less_inlining}
    earlier += static_library(
      library,
      sources[library],
      fortran_args: fortran_args + joining + tuning + more + flags,
      override_options: level,
      include_directories: core_includes,
      link_with: [common] + earlier,
      pic: true,
    )
  endforeach
  core_copies += earlier
endforeach
core_copies += static_library(
  'cold',
  sources['cold'],
  fortran_args: fortran_args + joining,
  override_options: level,
  include_directories: core_includes,
  link_with: core_copies + [common],
  pic: true,
)

# The functions of bobyqa.h never ask for Powell's method, so the shared library does without it.
dispatchers = {}
foreach name, methods : {'dispatch': ['adaptive', 'powell'], 'dispatch_adaptive': ['adaptive']}
  lines = {'USES': '', 'CHOICES': ''}
  foreach method : methods
    lines = {'USES': '\n'.join(lines['USES'], uses[method]), 'CHOICES': '\n'.join(lines['CHOICES'], choices[method])}
  endforeach
  source = configure_file(input: 'dispatch.f90.in', output: name + '.f90', configuration: lines)
  dispatchers += {name: static_library(name, source, fortran_args: fortran_args, link_with: core_copies + [common], pic: true)}
endforeach
dispatch = dispatchers['dispatch']
