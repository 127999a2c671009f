#include "exchange.h"

#include <bit>

namespace snn {
namespace {

class Gathering : public Module {
 public:
  Gathering(std::shared_ptr<const Part> part, bool spikes)
      : Module(Random{}), from_(std::move(part)), spikes_(spikes) {}

 protected:
  Shape prepare(const Shape& /*input*/) override { return from_->whole; }
  void process(Ports inputs, SignalPtr& output) override {
    exchange_.gather(*inputs[0], *from_, spikes_, *output);
  }

 private:
  std::shared_ptr<const Part> from_;
  bool spikes_;
  Exchange exchange_;
};

class Selecting : public Module {
 public:
  explicit Selecting(std::shared_ptr<const Part> part) : Module(Random{}), to_(std::move(part)) {}

 protected:
  Shape prepare(const Shape& input) override {
    expect_input(to_->whole, input);
    return to_->size();
  }
  void process(Ports inputs, SignalPtr& output) override {
    if (!output->native()) return output->assign(to_->select(inputs[0]->tensor(), 2));
    float* own = output->write_data();
    for (int64_t r = 0; r < output->rows(); ++r) {
      const float* whole = inputs[0]->data() + r * to_->whole;
      for (const int64_t id : to_->ids) *own++ = whole[id];
    }
  }

 private:
  std::shared_ptr<const Part> to_;
};

}  // namespace

void Exchange::put(Signal& own, const Part& part, bool spikes) {
  if (!own.native()) {
    Signal host(own.tensor().cpu(), {});
    return put(host, part, spikes);
  }
  const Events& events = own.events();
  for (int64_t r = 0; r < own.rows(); ++r) put(events[r], part, spikes);
}

void Exchange::put(const Events::Row& own, const Part& part, bool spikes) {
  outgoing_.push_back(own.count);
  for (int32_t e = 0; e < own.count; ++e) {
    outgoing_.push_back(static_cast<int32_t>(part.ids[own.index[e]]));
    if (!spikes) outgoing_.push_back(std::bit_cast<int32_t>(own.at(e)));
  }
}

void Exchange::swap(const Communicator& communicator) {
  communicator.gather(outgoing_, incoming_, cursors_);
  cursors_.pop_back();
  outgoing_.clear();
}

void Exchange::get(Signal& whole, bool spikes) {
  if (!whole.native()) {
    Signal host(whole.steps(), whole.batch(), whole.shape(), {});
    get(host, spikes);
    return whole.assign(whole.placement().convert(host.tensor()));
  }
  const Events& events = whole.write_events(!spikes);
  for (int64_t r = 0; r < whole.rows(); ++r) get(events, r, spikes);
}

void Exchange::get(const Events& whole, int64_t r, bool spikes) {
  row_.clear();
  for (int& at : cursors_) {
    for (int32_t count = incoming_[at++]; count > 0; --count) {
      const int32_t id = incoming_[at++];
      row_.emplace_back(id, spikes ? 1 : std::bit_cast<float>(incoming_[at++]));
    }
  }
  // Targets add their inputs in the order of ids, whoever sent them.
  if (!std::ranges::is_sorted(row_)) std::ranges::sort(row_);
  whole.count[r] = static_cast<int32_t>(row_.size());
  const auto row = whole[r];
  for (size_t e = 0; e < row_.size(); ++e) {
    row.index[e] = row_[e].first;
    if (!spikes) row.value[e] = row_[e].second;
  }
}

void Exchange::gather(Signal& own, const Part& part, bool spikes, Signal& whole) {
  put(own, part, spikes);
  swap(*part.communicator);
  get(whole, spikes);
}

std::shared_ptr<Module> gathering_node(std::shared_ptr<const Part> part, bool spikes) {
  return std::make_shared<Gathering>(std::move(part), spikes);
}

std::shared_ptr<Module> selecting_node(std::shared_ptr<const Part> part) {
  return std::make_shared<Selecting>(std::move(part));
}

}  // namespace snn
