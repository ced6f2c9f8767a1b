"""Builds program.cpp for other compilers and systems, on Debian for x86-64."""

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "ports"
PACKAGES = (
    "clang cmake g++-mingw-w64-x86-64-posix libstdc++-12-dev-arm64-cross lld llvm ninja-build "
    "qemu-user wine wine64"
)
ENVIRONMENT = {"WINEPREFIX": str(BUILD / "wine"), "WINEDEBUG": "-all"}
FREESTANDING = f"-ffreestanding -I{HERE / 'freestanding'}"


def clang() -> list[str]:
    """Linux on x86-64, with Clang in GCC's place."""
    return [_build("clang", "program")]


def arm() -> list[str]:
    """Linux on 64-bit ARM."""
    program = _build("arm", "program", **_cross("Linux", "aarch64-linux-gnu"))
    return [_tool("qemu-aarch64"), program]


def windows() -> list[str]:
    """Windows on x86-64, with the kernels as Visual Studio's Clang compiles them.

    Microsoft's C++ library is not free, so the bindings around them are still MinGW's.
    """
    driver = BUILD / "clang-cl"  # Clang goes by its name, which Debian does not install
    if not driver.exists():
        driver.symlink_to(_tool("clang"))
    kernels = _build(
        "clang_cl_kernels",
        "kernels.lib",
        CMAKE_SYSTEM_NAME="Windows",
        CMAKE_CXX_COMPILER=str(driver),
        CMAKE_CXX_FLAGS=f"/EHsc /GS- /Zl /clang:{FREESTANDING}",
        CMAKE_CXX_FLAGS_RELEASE="/O2",
        CMAKE_AR=_tool("llvm-lib"),
        CMAKE_TRY_COMPILE_TARGET_TYPE="STATIC_LIBRARY",
    )
    # The two libraries spell the names of the kernels' tables, and of the stack's probe, otherwise.
    # _fltused is a mark that nothing reads.
    aliases = {"__chkstk": "___chkstk_ms", "_fltused": "___chkstk_ms"}
    for name in "baseline", "avx2", "avx512":
        aliases[f"_ZN4mfoe{len(name)}{name}E"] = f"?{name}@mfoe@@3UInstructionSet@1@B"
        table = f"?{name}@projectors@mfoe@@3UProjectorSet@2@B"
        aliases[f"_ZN4mfoe10projectors{len(name)}{name}E"] = table
    flags = [f"-Wl,-Xlink=/alternatename:{alias}={name}" for alias, name in aliases.items()]
    linked = ";".join(["-Wl,--whole-archive", kernels, "-Wl,--no-whole-archive", *flags])
    return [_tool("wine"), _build("clang_cl", "program.exe", **_for_mingw(), KERNELS=linked)]


#: Each builds its program, and returns the command that starts it.
SYSTEMS: dict[str, Callable[[], list[str]]] = {f.__name__: f for f in (clang, arm, windows)}


def _for_mingw() -> dict[str, str]:
    # Clang does not find Debian's MinGW by itself, since it comes in two variants.
    query = [_tool("x86_64-w64-mingw32-g++-posix"), "-print-libgcc-file-name"]
    folder = Path(subprocess.check_output(query, text=True).strip()).parent
    headers = folder / "include" / "c++"
    return {
        **_cross("Windows", "x86_64-w64-mingw32", f"-L{folder}"),
        "CMAKE_CXX_FLAGS": f"-isystem {headers} -isystem {headers}/x86_64-w64-mingw32 -pthread",
    }


def _cross(system: str, target: str, linker_flags: str = "") -> dict[str, str]:
    return {
        "CMAKE_SYSTEM_NAME": system,
        "CMAKE_CXX_COMPILER_TARGET": target,
        "CMAKE_EXE_LINKER_FLAGS": f"-static -fuse-ld=lld {linker_flags}",
    }


def _build(name: str, product: str, **settings: str) -> str:
    """Return the path of `product`, brought up to date in a folder called `name`."""
    settings = {
        "CMAKE_BUILD_TYPE": "Release",
        "CMAKE_CXX_COMPILER": _tool("clang++"),
        "CMAKE_CXX_FLAGS_RELEASE": "-O1",
        **settings,
    }
    folder = BUILD / name
    defines = [f"-D{key}={value}" for key, value in settings.items()]
    subprocess.run([_tool("cmake"), "-GNinja", "-S", HERE, "-B", folder, *defines], check=True)
    subprocess.run([_tool("ninja"), "-C", folder, product], check=True)
    return str(folder / product)


def _tool(name: str) -> str:
    if (path := shutil.which(name)) is None:
        raise SystemExit(f"{name} is missing; run `apt-get install {PACKAGES}`")
    return path
