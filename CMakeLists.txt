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

# The kernels are compiled once for each instruction set, and a module picks one at run time.
function(add_kernel module name source)
  add_library(${module}_${name} OBJECT ${sources}/${source})
  target_compile_definitions(${module}_${name} PRIVATE MFOE_INSTRUCTION_SET=${name})
  target_compile_options(${module}_${name} PRIVATE -ffp-contract=fast -fno-math-errno ${ARGN})
  target_link_libraries(${module} PRIVATE ${module}_${name})
endfunction()

function(add_instruction_set name)
  add_kernel(_native ${name} kernel.cpp ${ARGN})
  add_kernel(_projection ${name} projector.cpp ${ARGN})
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  target_compile_definitions(_native PRIVATE MFOE_X86)
  target_compile_definitions(_projection PRIVATE MFOE_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mfma)
endif()

install(TARGETS _native _projection LIBRARY DESTINATION ${sources})
