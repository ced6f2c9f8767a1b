# How the kernels are compiled, for the extension modules and for the check in tests/ports.

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "mfoe's kernel needs Clang or GCC. In the Visual Studio Installer, add "
                      "'C++ Clang tools for Windows', and install mfoe again.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
get_filename_component(sources "${CMAKE_CURRENT_LIST_DIR}/../mfoe/backends/cpu" ABSOLUTE)

set(instruction_sets baseline)
set(avx2_flags -mavx2 -mfma)
set(avx512_flags -mavx512f -mavx512dq -mfma)

# The compiler is asked, since on Windows and macOS CMAKE_SYSTEM_PROCESSOR is that of the host.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("int main() { return __x86_64__; }" MFOE_X86)
# On Windows, GCC does not align the stack for AVX's vectors (its bug 54412).
if(MFOE_X86 AND NOT (WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU"))
  list(APPEND instruction_sets avx2 avx512)
  add_compile_definitions(MFOE_X86)
endif()

# Compiles `source`.cpp once for each instruction set. The target picks one at run time.
function(add_kernels target source)
  foreach(name IN LISTS instruction_sets)
    set(flags -ffp-contract=fast -fno-math-errno ${${name}_flags})
    if(MSVC)  # clang-cl
      list(TRANSFORM flags PREPEND /clang:)
    endif()
    add_library(${source}_${name} OBJECT ${sources}/${source}.cpp)
    target_compile_definitions(${source}_${name} PRIVATE MFOE_INSTRUCTION_SET=${name})
    target_compile_options(${source}_${name} PRIVATE ${flags})
    target_link_libraries(${target} PRIVATE ${source}_${name})
  endforeach()
endfunction()

function(link_runtime target)
  find_package(Threads REQUIRED)
  target_link_libraries(${target} PRIVATE Threads::Threads)
  if(MINGW)  # Python does not look for MinGW's own libraries on the PATH.
    target_link_options(${target} PRIVATE -static)
  endif()
endfunction()
