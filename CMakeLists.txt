cmake_minimum_required(VERSION 3.18)
project(mfoe LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(sources mfoe/backends/cpu)
nanobind_add_module(_native NOMINSIZE ${sources}/module.cpp)
target_link_libraries(_native PRIVATE Threads::Threads)
nanobind_add_module(_projection NOMINSIZE ${sources}/projection.cpp)
target_link_libraries(_projection PRIVATE Threads::Threads)

# The kernel is compiled once for each instruction set, and the module picks one at run time.
function(add_instruction_set name)
  add_library(${name} OBJECT ${sources}/kernel.cpp)
  target_compile_definitions(${name} PRIVATE MFOE_INSTRUCTION_SET=${name})
  target_compile_options(${name} PRIVATE -ffp-contract=fast -fno-math-errno ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  target_compile_definitions(_native PRIVATE MFOE_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mfma)
endif()

install(TARGETS _native _projection LIBRARY DESTINATION ${sources})
