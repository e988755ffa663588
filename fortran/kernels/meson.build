layout = static_library(
  'layout',
  'kinds.f90',
  'kernel_set.f90',
  'storage.f90',
  fortran_args: fortran_args,
  pic: true,
)

# Elsewhere than on x86-64 the three copies are alike, and only the portable one is ever chosen.
x86 = host_machine.cpu_family() == 'x86_64' and cc.get_id() in ['gcc', 'clang']
if not x86
  instruction_sets = {'portable': [], 'avx2': [], 'avx512': []}
elif fc.get_id() == 'gcc'
  instruction_sets = {'portable': [], 'avx2': ['-mavx2'], 'avx512': ['-mavx512f', '-mprefer-vector-width=512']}
else
  instruction_sets = {'portable': [], 'avx2': ['-march=x86-64-v3'], 'avx512': ['-march=x86-64-v4']}
endif

# The helpers of a kernel must be inlined, or a call is paid for every four columns.
kernel_args = fortran_args + fc.get_supported_arguments('--param=max-inline-insns-auto=400')
if host_machine.system() == 'windows'
  # GCC does not align its stack for AVX there.
  kernel_args += fc.get_supported_arguments('-Wa,-muse-unaligned-vector-move')
endif

copies = []
foreach name, flags : instruction_sets
  source = configure_file(
    input: 'copy.f90.in',
    output: 'kernels_' + name + '.f90',
    configuration: {'SOURCE': fs.read('kernels.f90').replace('bobyqa_kernels_portable', 'bobyqa_kernels_' + name)},
  )
  copies += static_library(name, source, fortran_args: kernel_args + flags, link_with: layout, pic: true)
endforeach

dispatch = static_library(
  'dispatch',
  'dispatch.f90',
  'machine.c',
  c_args: x86 ? ['-DBOBYQA_X86_KERNELS'] : [],
  fortran_args: fortran_args,
  link_with: copies + [layout],
  pic: true,
)
kernel_libraries = [dispatch] + copies + [layout]
