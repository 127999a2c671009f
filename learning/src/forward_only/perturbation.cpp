#include "forward_only/perturbation.h"

#include <ATen/Context.h>
#include <torch/types.h>

#include "tensor_memory.h"
#include "transfers.h"

namespace snn {
namespace {

/// Directions are made this many elements at a time, so their memory does not grow with the model.
constexpr int64_t kDirectionPiece = 1 << 16;

void fill_signs(const RandomBits& bits, float* out) {
  static constexpr auto kNibbles = [] {
    std::array<std::array<float, 4>, 16> signs{};
    for (size_t i = 0; i < 64; ++i) signs[i / 4][i % 4] = (i / 4 >> i % 4 & 1) != 0 ? 1 : -1;
    return signs;
  }();
  for (size_t i = 0; i < device::Direction::kSignsPerDraw; i += 4) {
    std::memcpy(out + i, kNibbles[bits.word[i / 32] >> i % 32 & 15].data(), 4 * sizeof(float));
  }
}

void fill_normals(const RandomBits& bits, float* out) {
  device::Direction::normals(bits.word[0], bits.word[1], out);
  device::Direction::normals(bits.word[2], bits.word[3], out + 2);
}

/// values += scale z for a dense tensor, with z made on the host a `piece` at a time.
void add_from_host(const Tensor& values, const device::Direction& z, double scale,
                   const Tensor& piece) {
  const bool native = values.is_cpu() && values.scalar_type() == torch::kFloat32;
  auto* out = piece.data_ptr<float>();
  for (int64_t start = 0; start < values.numel(); start += kDirectionPiece) {
    const int64_t count = std::min(kDirectionPiece, values.numel() - start);
    for (int64_t i = 0; i < count; i += z.per_draw()) {
      (z.signs ? fill_signs : fill_normals)(z.draw_for(start + i), out + i);
    }
    if (native) {  // ATen's call overhead would dominate the step of a small model
      float* const w = values.mutable_data_ptr<float>() + start;
      for (int64_t i = 0; i < count; ++i) w[i] += static_cast<float>(scale) * out[i];
      continue;
    }
    values.as_strided({count}, {1}, values.storage_offset() + start)
        .add_(upload(piece.narrow(0, 0, count), values.device()).to(values.dtype()), scale);
  }
}

}  // namespace

void add_random(const Tensor& target, const device::Direction& z, double scale, Tensor& piece) {
  if (!piece.defined()) {
    const OrdinaryTensors guard;
    piece = torch::empty({kDirectionPiece}, torch::kFloat32);
  }
  const auto queue = Placement{target.device(), target.scalar_type()}.queue();
  if (device::can_launch<device::AddDirection>(queue)) {
    device::launch(
        queue, target.numel(),
        device::AddDirection{z, static_cast<float>(scale), target.mutable_data_ptr<float>()});
  } else {
    add_from_host(target, z, scale, piece);
  }
}

Snapshot::Snapshot(const torch::nn::Module& network, torch::Device device)
    : entries_(state_entries(network)) {
  std::erase_if(entries_, [](const auto& entry) { return entry.lifetime == Lifetime::parameter; });
  for (const auto& entry : entries_) values_.push_back(entry.get().clone());
  keep_generator(torch::kCPU);
  if (device.is_cuda()) keep_generator(device);
}

void Snapshot::restore() {
  for (size_t i = 0; i < values_.size(); ++i) entries_[i].set(values_[i]);
  for (auto& [generator, state] : generators_) {
    const std::scoped_lock lock(generator.mutex());
    generator.set_state(state);
  }
}

void Snapshot::restore_persistent() const {
  for (size_t i = 0; i < values_.size(); ++i) {
    if (entries_[i].lifetime == Lifetime::persistent) entries_[i].set(values_[i]);
  }
}

void Snapshot::keep_generator(torch::Device device) {
  at::Generator generator = at::globalContext().defaultGenerator(device);
  const std::scoped_lock lock(generator.mutex());
  generators_.emplace_back(generator, generator.get_state());
}

}  // namespace snn
