#include "confusion.h"

#include <sys/mman.h>
#include <torch/types.h>

#include <map>

namespace snn {
namespace {

constexpr int64_t kFewClasses = 256;

// The system gives such memory a page only when it is first written.
Tensor untouched_zeros(int64_t side) {
  const size_t bytes = side * side * sizeof(int64_t);
  void* memory = ::mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
  ::madvise(memory, bytes, MADV_NOHUGEPAGE);
  return at::from_blob(
      memory, {side, side}, [bytes](void* start) { ::munmap(start, bytes); }, at::kLong);
}

std::string check_stored_confusion(const Tensor& stored) {
  if (stored.numel() == 0 || (stored.dim() == 2 && stored.size(0) == stored.size(1))) return "";
  if (stored.dim() == 1 && stored.numel() % 2 == 1 && stored.scalar_type() == at::kLong) {
    const auto classes = stored[0].item<int64_t>();
    const Tensor cells = stored.slice(0, 1, stored.numel(), 2);
    if (classes > 0 && classes < INT32_MAX &&
        (cells.ge(0) & cells.lt(classes * classes)).all().item<bool>()) {
      return "";
    }
  }
  return "expected a square matrix, or a list of its cells";
}

}  // namespace

Tensor Confusion::matrix() const {
  if (classes_ == 0) return {};
  Tensor all = classes_ <= kFewClasses ? at::zeros({classes_, classes_}, at::kLong)
                                       : untouched_zeros(classes_);
  auto* cells = all.data_ptr<int64_t>();
  for (const auto& [cell, count] : counts_) cells[cell] = count;
  return all;
}

std::vector<double> Confusion::recall() const {
  std::vector<double> right(classes_), all(classes_);
  for (const auto& [cell, count] : counts_) {
    all[cell / classes_] += static_cast<double>(count);
    if (cell / classes_ == cell % classes_) right[cell / classes_] = static_cast<double>(count);
  }
  for (int64_t c = 0; c < classes_; ++c) right[c] = all[c] > 0 ? right[c] / all[c] : NAN;
  return right;
}

StateEntry Confusion::entry(const std::string& name) {
  return {name, Lifetime::progress, [this] { return stored(); },
          [this](const Tensor& value) { restore(value); }, check_stored_confusion};
}

Tensor Confusion::stored() const {
  if (classes_ == 0) return at::empty({0});
  if (classes_ <= kFewClasses) return matrix();
  std::vector<int64_t> list = {classes_};
  for (const auto& [cell, count] : std::map(counts_.begin(), counts_.end()))
    list.insert(list.end(), {cell, count});
  return at::tensor(list);
}

void Confusion::restore(const Tensor& stored) {
  *this = Confusion();
  if (stored.numel() == 0) return;
  const Tensor numbers = stored.to(at::kCPU, at::kLong).contiguous();
  const std::span values(numbers.const_data_ptr<int64_t>(), numbers.numel());
  if (stored.dim() == 2) {
    classes_ = stored.size(0);
    for (int64_t cell = 0; cell < std::ssize(values); ++cell) {
      if (values[cell] != 0) counts_[cell] = values[cell];
    }
  } else {
    classes_ = values[0];
    for (size_t k = 1; k < values.size(); k += 2) counts_[values[k]] = values[k + 1];
  }
}

}  // namespace snn
