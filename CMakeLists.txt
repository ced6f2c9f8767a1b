cmake_minimum_required(VERSION 3.18)

# Microsoft's compiler lacks the kernels' vector types, so take Clang unless the user has chosen.
if(CMAKE_HOST_WIN32 AND NOT DEFINED CMAKE_CXX_COMPILER AND NOT DEFINED ENV{CXX})
  if(NOT CMAKE_GENERATOR MATCHES "Visual Studio")
    find_program(clang NAMES clang-cl clang++ PATHS "$ENV{ProgramFiles}/LLVM/bin")
    if(clang)
      set(CMAKE_CXX_COMPILER "${clang}")
    endif()
  elseif(NOT CMAKE_GENERATOR_TOOLSET)
    set(CMAKE_GENERATOR_TOOLSET ClangCL)
    message(STATUS "mfoe's kernel needs Visual Studio's component 'C++ Clang tools for Windows'")
  endif()
endif()

project(mfoe LANGUAGES CXX)
include(cmake/kernels.cmake)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_native NOMINSIZE ${sources}/module.cpp)
add_kernels(_native kernel)
link_runtime(_native)

nanobind_add_module(_projection NOMINSIZE ${sources}/projection.cpp)
add_kernels(_projection projector)
link_runtime(_projection)

install(TARGETS _native _projection LIBRARY DESTINATION mfoe/backends/cpu)
