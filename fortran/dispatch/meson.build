# The whole core is compiled once for each instruction set, as one file, with its modules renamed.
# Copying the kernels alone is slower for small n: they cannot be inlined, and their wide loads stall
# on the narrow stores of their callers.
instruction_sets = {'portable': []}
if x86 and fc.get_id() == 'gcc'
  instruction_sets += {'avx2': ['-mavx2'], 'avx512': ['-mavx512f', '-mprefer-vector-width=512']}
elif x86
  instruction_sets += {'avx2': ['-march=x86-64-v3'], 'avx512': ['-march=x86-64-v4']}
endif

tuning = fc.get_supported_arguments(
  '-fopenmp-simd',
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

core_source = ''
foreach file : core_files
  core_source += fs.read(file)
endforeach

core_copies = []
foreach name, flags : instruction_sets
  source = configure_file(
    input: 'copy.f90.in',
    output: 'core_' + name + '.f90',
    configuration: {'SOURCE': core_source.replace('bobyqa_core_', 'bobyqa_' + name + '_')},
  )
  core_copies += static_library(name, source, fortran_args: fortran_args + tuning + flags, link_with: common, pic: true)
endforeach

dispatch_source = fs.read('dispatch.f90')
foreach name : ['avx2', 'avx512', 'portable']
  module = 'bobyqa_' + (name in instruction_sets ? name : 'portable') + '_methods'
  dispatch_source = dispatch_source.replace('bobyqa_core_methods, only: new_' + name, module + ', only: new_' + name)
endforeach
dispatch = static_library(
  'dispatch',
  configure_file(input: 'copy.f90.in', output: 'dispatch.f90', configuration: {'SOURCE': dispatch_source}),
  fortran_args: fortran_args,
  link_with: core_copies + [common],
  pic: true,
)
