// Follows the kernels' source: exports, for each kernel, a launcher and its C++ parameter types.
#pragma once
#include <string>
#include <type_traits>

namespace emulation {

template <class T>
static std::string type_name() {
  using Bare = std::remove_cv_t<std::remove_pointer_t<T>>;
  std::string name = "struct" + std::to_string(sizeof(Bare));
  if (std::is_integral_v<Bare>) name = "int" + std::to_string(8 * sizeof(Bare));
  if (std::is_floating_point_v<Bare>) name = "float" + std::to_string(8 * sizeof(Bare));
  if (std::is_same_v<Bare, gpuamea::device::Amplitude>)
    name = "complex" + std::to_string(8 * sizeof(Bare));
  return name + (std::is_pointer_v<T> ? "* " : " ");
}

template <class... Parameters>
static const char* signature(void (*)(Parameters...)) {
  static const std::string text = (type_name<Parameters>() + ...);
  return text.c_str();
}

// `shape` holds the blocks, the threads, the bytes of shared memory, and whether it is cooperative.
template <class... Parameters, size_t... k>
static bool call(void (*function)(Parameters...), const unsigned* shape, void** arguments,
                 std::index_sequence<k...>) {
  return launch(shape[0], shape[1], shape[2], shape[3],
                [=] { function(*static_cast<Parameters*>(arguments[k])...); });
}

template <class... Parameters>
static bool call(void (*function)(Parameters...), const unsigned* shape, void** arguments) {
  return call(function, shape, arguments, std::index_sequence_for<Parameters...>{});
}

}  // namespace emulation

#define EXPORT(name)                                                      \
  extern "C" const char* signature_##name() {                             \
    return emulation::signature(gpuamea::device::name);                   \
  }                                                                       \
  extern "C" int launch_##name(const unsigned* shape, void** arguments) { \
    return emulation::call(gpuamea::device::name, shape, arguments);      \
  }
