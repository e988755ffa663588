# The core is compiled many times: each method for each instruction set, and again for each small number of variables.
# See "Copies of the core" in docs/architecture.md.
largest_sizes = get_option('sized_copies') ? {'powell': 10, 'adaptive': 8} : {'powell': 1, 'adaptive': 1}

instruction_sets = {'portable': []}
if x86 and fc.get_id() == 'gcc'
  instruction_sets += {'avx2': ['-mavx2'], 'avx512': ['-mavx512f', '-mprefer-vector-width=512']}
elif x86
  instruction_sets += {'avx2': ['-march=x86-64-v3'], 'avx512': ['-march=x86-64-v4']}
endif

tuning = fc.get_supported_arguments(
  '-fopenmp-simd',
  '-ffree-line-length-none',
  '-Wno-unused-function',  # no copy needs all of the source
  '-Wno-integer-division',
  # Inlining specialises the short kernels, and saves a call for every four columns in the long ones.
  '--param=max-inline-insns-auto=150',
  '--param=inline-unit-growth=1000',
  '--param=large-function-growth=1000',
  '--param=large-stack-frame-growth=100000',
  '-fno-loop-unroll-and-jam',
  '-fno-trapping-math',  # lets `merge` vectorise
  '--param=vect-epilogues-nomask=0',  # padded vectors have no tail
  '-fno-tree-loop-distribute-patterns',  # memset is slow to start on short vectors
)
if x86 and host_machine.system() == 'windows'
  tuning += '-Wa,-muse-unaligned-vector-move'  # GCC does not align the stack for AVX there
endif

# Where several copies suit a run, the last is chosen.
copies = []
foreach method, largest : largest_sizes
  foreach set, unused : instruction_sets
    copies += {'name': f'@method@_@set@', 'method': method, 'set': set, 'suits': '.true.', 'constants': []}
  endforeach
  foreach n : range(2, largest + 1)
    if method == 'powell'
      points = 2 * n + 1
      suits = f'points == @points@'
      constants = ['has_metric=.false.', f'm=@points@', f'capacity=@points@', f'rank=@n@']
    else
      points = (n + 1) * (n + 2) / 2
      suits = '.not. options%constrained'
      constants = ['has_metric=.true.', 'is_constrained=.false.']
    endif
    grain = points > 40 ? 8 : 4  # the long kernels take whole lines
    np = (n + grain - 1) / grain * grain
    mp = (points + grain - 1) / grain * grain
    foreach name, value : {'n': n, 'grain': grain, 'slack': 0, 'np': np, 'mp': mp, 'ld': np, 'ldz': mp}
      constants += f'@name@=@value@'
    endforeach
    copies += {
      'name': f'@method@_@n@',
      'method': method,
      'set': x86 ? 'avx2' : 'portable',
      'suits': f'n == @n@ .and. @suits@',
      'constants': constants,
    }
  endforeach
endforeach

join = [find_program('python3', native: true), files('join.py'), '@OUTPUT@']
method_files = {'powell': powell_files, 'adaptive': adaptive_files}
core_copies = []
uses = []
choices = []
foreach copy : copies
  name = copy['name']
  method = copy['method']
  exports = f'new_@method@' + (name == 'adaptive_portable' ? ',prepare_linear' : '')
  source = configure_file(
    input: ['../common/kinds.f90', shared_files, method_files[method]],
    output: name + '.f90',
    command: join + [f'bobyqa_@name@', exports, copy['constants'], '@INPUT@'],
  )
  flags = fortran_args + tuning + instruction_sets[copy['set']]
  core_copies += static_library(name, source, fortran_args: flags, link_with: common, pic: true)
  uses += f'    use bobyqa_@name@, only: @name@ => new_@method@'
  choices += '        if (@0@ .and. widest >= @1@ .and. @2@) new => @3@'.format(method, copy['set'], copy['suits'], name)
endforeach

dispatch = static_library(
  'dispatch',
  configure_file(
    input: 'dispatch.f90.in',
    output: 'dispatch.f90',
    configuration: {'USES': '\n'.join(uses), 'CHOICES': '\n'.join(choices)},
  ),
  fortran_args: fortran_args,
  link_with: core_copies + [common],
  pic: true,
)
