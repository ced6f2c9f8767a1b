# The extension modules as a program, for a system whose Python is not at hand. See plugin.py.
cmake_minimum_required(VERSION 3.18)
project(mfoe_port LANGUAGES CXX)
include(../../cmake/kernels.cmake)

# A thread has 512 KiB of stack on macOS, and 128 KiB with musl.
if(NOT MSVC)
  add_compile_options(-Werror=frame-larger-than -Wframe-larger-than=32768)
endif()

# KERNELS may name a library that another compiler has made of them.
if(NOT KERNELS)
  add_library(kernels STATIC)
  add_kernels(kernels kernel)
  add_kernels(kernels projector)
  set(KERNELS kernels)
endif()
if(TARGET kernel_avx512 AND NOT MSVC)  # its vectors are twice as wide
  target_compile_options(kernel_avx512 PRIVATE -Wframe-larger-than=65536)
endif()

add_executable(program program.cpp ${sources}/module.cpp ${sources}/projection.cpp)
target_include_directories(program PRIVATE .)
target_link_libraries(program PRIVATE ${KERNELS})
link_runtime(program)
