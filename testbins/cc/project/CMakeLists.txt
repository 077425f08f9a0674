cmake_minimum_required(VERSION 3.13)
project(parser C CXX)

include(CheckFunctionExists)
check_function_exists(memcmp HAVE_MEMCMP)
check_function_exists(no_such_function HAVE_NONSENSE)
if(NOT HAVE_MEMCMP OR HAVE_NONSENSE)
  message(FATAL_ERROR "the compiler gives wrong answers")
endif()

# As strict as libraries come: nothing undefined, and nothing exported but the interface.
add_library(parser SHARED parser.c)
target_link_options(parser PRIVATE
  "LINKER:--no-undefined,-Bsymbolic,--version-script=${CMAKE_SOURCE_DIR}/parser.map")

add_executable(fuzz fuzz.c)
target_link_libraries(fuzz parser)
target_link_options(fuzz PRIVATE -fsanitize=fuzzer)
