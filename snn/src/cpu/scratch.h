#pragma once

#include <cstdint>
#include <type_traits>

namespace snn::cpu {

namespace detail {
void* push_scratch(int64_t bytes);
void pop_scratch();
}  // namespace detail

/// Aligned, uninitialised room for a kernel, with a vector to spare after its end. Each thread
/// keeps a stack of these, so after the first use they cost no allocation and are likely in cache.
/// The contents last until the thread next makes one at the same depth.
template <class T>
class Scratch {
  static_assert(std::is_trivial_v<T>);

 public:
  explicit Scratch(int64_t count)
      : data_(static_cast<T*>(detail::push_scratch(count * int64_t{sizeof(T)}))) {}
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() { detail::pop_scratch(); }

  T* data() const { return data_; }
  T& operator[](int64_t at) const { return data_[at]; }

 private:
  T* data_;
};

/// A row from a `RowReader` may lie in scratch that has just been given back. This holds on to
/// that, for a kernel that needs scratch of its own meanwhile.
class HeldRow {
 public:
  template <class Reader>
  HeldRow(const Reader& reader, int64_t row) : data_(reader(row)) {}

  operator const float*() const { return data_; }

 private:
  const float* data_;
  Scratch<float> held_{0};
};

}  // namespace snn::cpu
