cmake_minimum_required(VERSION 3.18)
project(gpuamea LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(cpu NOMINSIZE NOSTRIP kernels/cpu/module.cpp kernels/cpu/scheduler.cpp
                    kernels/cpu/ci_module.cpp kernels/cpu/ci_engine.cpp kernels/cpu/crew.cpp)
target_link_libraries(cpu PRIVATE Threads::Threads)

# The stages, once per instruction set. Never -ffast-math: results must repeat bit for bit.
function(add_stages target)
  add_library(stages_${target} OBJECT kernels/cpu/entry.cpp kernels/cpu/ci_entry.cpp)
  target_compile_definitions(stages_${target} PRIVATE GPUAMEA_TARGET=${target})
  target_compile_options(stages_${target} PRIVATE -O2 -ffp-contract=fast -fno-math-errno -Wall ${ARGN})
  target_link_libraries(cpu PRIVATE stages_${target})
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # Without this, GCC copies a pair of vectors through the stack, which is up to 3 times slower.
    target_compile_options(stages_${target} PRIVATE --param=sra-max-scalarization-size-Ospeed=2048)
  endif()
endfunction()

# Its plain loops are left to the compiler, which at -O2 would not vectorise them.
set_source_files_properties(kernels/cpu/ci_entry.cpp PROPERTIES COMPILE_OPTIONS -O3)

add_stages(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # Single flags, since compilers before GCC 11 do not know the levels by name.
  set(v2 -msse4.2 -mpopcnt)
  set(v3 ${v2} -mavx2 -mfma -mbmi -mbmi2 -mtune=skylake)
  set(v4 ${v3} -mavx512f -mavx512vl -mavx512dq -mavx512bw -mprefer-vector-width=512)
  add_stages(v2 ${v2})
  add_stages(v3 ${v3})
  add_stages(v4 ${v4})
  target_compile_definitions(cpu PRIVATE GPUAMEA_X86)
endif()

install(TARGETS cpu LIBRARY DESTINATION gpuamea_kernels)
install(DIRECTORY kernels/ DESTINATION gpuamea_kernels
        FILES_MATCHING PATTERN "*.hpp" PATTERN "*.cu" PATTERN "*.cuh" PATTERN "*.py"
        PATTERN "cpu" EXCLUDE PATTERN "__pycache__" EXCLUDE)
