project(
  'statera', 'c', 'cython',
  meson_version: '>=1.3',
  # MSVC has no gnu11, and takes the next.
  default_options: ['buildtype=release', 'c_std=gnu11,c11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')

checked = get_option('checked') ? 'True' : 'False'
cython_args = [
  '-Xlanguage_level=3', '-Xcdivision=True', '-Xwraparound=False',
  '-Xboundscheck=' + checked, '-Xinitializedcheck=' + checked,
  '--shared=statera._kernels._cyutility',
]
# -fopenmp-simd honours "omp simd" pragmas without linking an OpenMP runtime.
c_args = cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math', '-fopenmp-simd')

# Cython's memoryview code is most of a kernel's build time, so all kernels share one copy.
cyutility = custom_target(
  output: '_cyutility.c',
  command: [meson.get_compiler('cython').cmd_array(), '-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module('_cyutility', cyutility, subdir: 'statera/_kernels', install: true)

# Every cython_ext/NAME.pyx becomes statera._kernels.NAME.
kernels = run_command(
  py, '-c', 'import pathlib; print(*sorted(p.stem for p in pathlib.Path("cython_ext").glob("*.pyx")))',
  check: true,
).stdout().split()

foreach name : kernels
  py.extension_module(
    name, 'cython_ext' / name + '.pyx',
    cython_args: cython_args,
    c_args: c_args,
    include_directories: 'cython_ext',
    dependencies: cc.find_library('m', required: false),
    subdir: 'statera/_kernels',
    install: true,
  )
endforeach

install_subdir('pkg/statera', install_dir: py.get_install_dir())
