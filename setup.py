"""The optional compiled kernels. Everything else is in pyproject.toml."""

import os
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildLibrary(build_ext):
    """The kernels are plain C, loaded with ctypes, so their file names no Python version."""

    def get_ext_filename(self, fullname):
        return os.path.join(*fullname.split(".")) + ".so"


# Without a compiler the install goes on. docs/install.md says what is then slower or missing.
kernels = [
    Extension(
        f"{folder.replace('/', '.')}._kernels",
        sources=[f"{folder}/_kernels.c"],
        depends=glob("parshift/**/*.h", recursive=True),
        extra_compile_args=["-O2", "-ftree-vectorize", "-fno-math-errno", "-g0", "-Wno-psabi"],
        libraries=["m"],
        optional=True,
    )
    for folder in map(os.path.dirname, sorted(glob("parshift/**/_kernels.c", recursive=True)))
]

setup(ext_modules=kernels, cmdclass={"build_ext": BuildLibrary})
