#include "sum.h"

#include "cpu/event_lists.h"
#include "tensor_memory.h"

namespace snn {
namespace {

class Sum : public Module {
 public:
  Sum() : Module(Random{}) {}

 protected:
  void process(Ports inputs, SignalPtr& output) override {
    for (size_t i = 1; i < inputs.size(); ++i) expect_input(output->shape(), inputs[i]->shape());
    if (output->native()) {
      add_rows(inputs, *output);
    } else {
      Tensor total = widened(inputs[0]->tensor());
      for (size_t i = 1; i < inputs.size(); ++i) total = total + inputs[i]->tensor();
      output->assign(total);
    }
    for (size_t i = 0; i < inputs.size(); ++i) {
      if (inputs[i]->needs_gradient) record(inputs[i], output, std::identity());
    }
  }

 private:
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
