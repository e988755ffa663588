"""Each way of installing, in a clean place outside the checkout. The sdist and the git URL hold what is committed."""

import sys
from importlib.metadata import version

import pytest
from programs import FC, ROOT, link, run

EXAMPLES = ROOT / "examples"
PROGRAMS = {"minimize.c": "f = 0.250000", "minimize.f90": "f = 0.250000", "e04jcf_beacons.f90": "(3.00000, 4.00000)"}
#: Only the wheel is built as users get it.
QUICK = ["-Doptimization=0", "-Dsized_copies=false"]


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The sdist; and the wheel, from the objects that `./dev` has compiled already."""
    directory = tmp_path_factory.mktemp("dist")
    build = [sys.executable, "-m", "build", "--no-isolation", "--skip-dependency-check", "--outdir", directory]
    run(*build, "--sdist", ROOT)
    run(*build, "--wheel", "-Cbuild-dir=build/dev", ROOT)
    return directory


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_pip_install(source, dist, tmp_path):
    oldest_numpy = ["numpy==1.26.*"] if sys.version_info < (3, 13) else []
    what = {
        "wheel": [*dist.glob("*.whl"), *oldest_numpy],
        "sdist": [*dist.glob("*.tar.gz"), *(f"--config-settings=setup-args={option}" for option in QUICK)],
        "git": [f"git+{ROOT.as_uri()}", *(f"--config-settings=setup-args={option}" for option in QUICK)],
    }
    python = tmp_path / "venv" / "bin" / "python"
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(python, "-m", "pip", "install", *what[source], cwd=tmp_path)
    assert "F = 2.4337875" in run(python, EXAMPLES / "e04jcf_quartic.py", cwd=tmp_path).stdout
    run(python, EXAMPLES / "fit_decay.py", cwd=tmp_path)
    assert next(tmp_path.rglob("bobyqa/py.typed"))
    for name, expected in PROGRAMS.items():
        assert expected in run(link(EXAMPLES / name, tmp_path, interpreter=python)).stdout


@pytest.mark.skipif(sys.platform != "linux", reason="manylinux")
def test_the_wheel_is_manylinux_with_nothing_bundled(dist, tmp_path):
    run("auditwheel", "repair", "--wheel-dir", tmp_path, *dist.glob("*.whl"))
    (repaired,) = tmp_path.glob("*manylinux*.whl")
    listing = run(sys.executable, "-m", "zipfile", "--list", repaired).stdout
    assert "gfortran" not in listing
    assert "nag_library.f90" in listing


def test_meson_install_without_python(tmp_path):
    prefix = tmp_path / "prefix"
    run("meson", "setup", tmp_path / "build", ROOT, f"--prefix={prefix}", "--libdir=lib", *QUICK)
    run("meson", "install", "-C", tmp_path / "build")
    moved = prefix.rename(tmp_path / "moved")
    build_consumers(moved / "lib" / "pkgconfig", moved / "lib" / "cmake" / "bobyqa", tmp_path)


def build_consumers(pkgconfig_dir, cmake_dir, directory):
    flags = run("pkg-config", "--cflags", "--libs", "bobyqa", env={"PKG_CONFIG_PATH": str(pkgconfig_dir)})
    lines = ["cmake_minimum_required(VERSION 3.16)", "project(user C Fortran)", "find_package(bobyqa 0.5...<1.0 QUIET)"]
    lines += ["if(bobyqa_FOUND)", 'message(FATAL_ERROR "out of range")', "endif()"]
    lines += [f"set(bobyqa_DIR {cmake_dir})", "find_package(bobyqa 1.1 REQUIRED)"]
    for name in PROGRAMS:
        lines += [f"add_executable({name}.out {EXAMPLES / name})", f"target_link_libraries({name}.out bobyqa::bobyqa)"]
    (directory / "CMakeLists.txt").write_text("\n".join(lines))
    run("cmake", "-G", "Ninja", "-B", "by_cmake", f"-Dbobyqa_DIR={cmake_dir}", cwd=directory)
    run("cmake", "--build", "by_cmake", cwd=directory)
    for name, expected in PROGRAMS.items():
        run("cc" if name.endswith(".c") else FC, EXAMPLES / name, *flags.stdout.split(), "-o", "program", cwd=directory)
        assert expected in run(directory / "program").stdout
        assert expected in run(directory / "by_cmake" / f"{name}.out").stdout


def test_cmake_and_pkg_config_find_the_wheels_library(tmp_path):
    found = (run(sys.executable, "-m", "bobyqa", flag).stdout.strip() for flag in ("--pkgconfig-dir", "--cmake-dir"))
    build_consumers(*found, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="fpm is installed only there")
def test_fpm_dependency(tmp_path):
    assert f'version = "{version("bobyqa")}"' in (ROOT / "fpm.toml").read_text()
    (tmp_path / "app").mkdir()
    (tmp_path / "app" / "main.f90").write_text((EXAMPLES / "minimize.f90").read_text())
    (tmp_path / "library").symlink_to(ROOT)
    (tmp_path / "fpm.toml").write_text('name = "user"\n[dependencies]\nbobyqa = { path = "library" }\n')
    done = run("fpm", "run", cwd=tmp_path)
    assert PROGRAMS["minimize.f90"] in done.stdout
    assert "runtime warning" not in done.stderr


def test_meson_subproject(tmp_path):
    (tmp_path / "subprojects").mkdir()
    (tmp_path / "subprojects" / "bobyqa").symlink_to(ROOT)
    lines = ["project('user', 'c', 'fortran')", "bobyqa = dependency('bobyqa', fallback: 'bobyqa')"]
    lines += [f"executable('{name}.out', '{EXAMPLES / name}', dependencies: bobyqa)" for name in PROGRAMS]
    (tmp_path / "meson.build").write_text("\n".join(lines))
    run("meson", "setup", "build", "-Dbobyqa:buildtype=debug", "-Dbobyqa:sized_copies=false", cwd=tmp_path)
    run("meson", "compile", "-C", "build", cwd=tmp_path)
    for name, expected in PROGRAMS.items():
        assert expected in run(tmp_path / "build" / f"{name}.out").stdout
