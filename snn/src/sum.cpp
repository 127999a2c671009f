#include "sum.h"

#include "cpu/event_lists.h"
#include "internals.h"

namespace snn {
namespace {

class Sum : public Module {
 public:
  Sum() : Module(Random{}) {}

 protected:
  // A feedback connection leaves its port empty, and adds its term within the population.
  void process(Ports given, SignalPtr& output) override {
    c10::SmallVector<const SignalPtr*, 4> present;
    for (size_t i = 0; i < given.size(); ++i) {
      if (given[i]) present.push_back(&given[i]);
    }
    const Ports inputs(present);
    if (inputs.size() == 1) return Module::process(inputs, output);
    for (size_t i = 1; i < inputs.size(); ++i) expect_input(output->shape(), inputs[i]->shape());
    if (output->native()) {
      add_rows(inputs, *output);
    } else {
      std::vector<SignalPtr> terms;
      for (size_t i = 0; i < inputs.size(); ++i) terms.push_back(sharing_values(*inputs[i]));
      Internals::assign_sum(*output, std::move(terms));
    }
    for (size_t i = 0; i < inputs.size(); ++i) {
      if (inputs[i]->needs_gradient) record(inputs[i], output, std::identity());
    }
  }

 private:
  // An input's values may be released as soon as this node has run, so a term has its own signal.
  static SignalPtr sharing_values(Signal& input) {
    if (input.held()) return std::make_shared<Signal>(sharing_values(*input.held()), input.steps());
    return std::make_shared<Signal>(input.tensor(), input.placement());
  }

  static void add_rows(Ports inputs, Signal& output) {
    const int64_t size = output.rows() * output.width();
    const float* total = nullptr;
    float* rows = output.write_data();
    for (size_t i = 0; i < inputs.size(); ++i) {
      if (inputs[i]->has_events() && inputs[i]->activity() == 0) continue;
      if (total) cpu::add_rows(total, inputs[i]->data(), size, rows);
      total = total ? rows : inputs[i]->data();
    }
    if (!total) return output.write_silence();
    if (total != rows) std::copy_n(total, size, rows);
  }
};

}  // namespace

std::shared_ptr<Module> summing_node() { return std::make_shared<Sum>(); }

}  // namespace snn
