// Modules against traces recorded from PySNN and BIDL.
#include "networks.h"
#include "snn/io/state_dict.h"
#include "snn/learning/bptt.h"
#include "snn/learning/loss.h"
#include "snn/learning/optimizer.h"
#include "snn/modules/bidl.h"
#include "snn/modules/elementwise.h"
#include "snn/modules/functional.h"
#include "snn/modules/linear.h"

namespace snn::test {
namespace {

constexpr double kGoldenTolerance = 1e-5;

// Runs `check` on every SIMD target and on the tensor path.
template <class Check>
void on_every_path(const Check& check) {
  on_every_target([&] { check(torch::kFloat32); });
  check(torch::kFloat64);
}

TEST(Golden, PySNNNeurons) {
  for (const auto& example : golden("pysnn_neurons")) {
    SCOPED_TRACE(example["name"]);
    const auto &inputs = example["inputs"], &expected = example["expected"];
    Tensor input = inputs.contains("spikes") ? tensor_of(inputs["spikes"])
                                             : tensor_of(inputs["synaptic_input"]).sum(-1);
    if (inputs.contains("pre_trace")) input -= tensor_of(inputs["pre_trace"]).sum(-1);
    on_every_path([&](torch::Dtype dtype) {
      auto description = pysnn_neuron(example["model"], example["params"]);
      const auto neuron = std::dynamic_pointer_cast<NeuronImpl>(module_types().create(description));
      neuron->to(dtype);
      for (int64_t t = 0; t < input.size(0); ++t) {
        const Tensor spikes = neuron->forward(input[t]);
        for (const auto& item : expected.items()) {
          const std::string& key = item.key();
          if (key == "v_before_reset") continue;
          const Tensor value = key == "spikes"   ? spikes
                               : key == "thresh" ? neuron->state("threshold")
                               : key != "refrac" ? neuron->state(key)
                               : description["refractory"] == 0
                                   ? spikes * 0
                                   : neuron->state("refractory") * neuron->dt();
          ASSERT_TRUE(close(value, tensor_of(item.value())[t], kGoldenTolerance))
              << key << " at " << t;
        }
      }
      if (!expected.contains("v_before_reset")) return;
      description["output"] = "membrane";
      EXPECT_TRUE(close(module_types().create(description)->run(input),
                        tensor_of(expected["v_before_reset"]), kGoldenTolerance));
    });
  }
}

TEST(Golden, PySNNDelays) {
  for (const auto& example : golden("pysnn_linear_delay")) {
    SCOPED_TRACE(example["name"]);
    const Tensor input = tensor_of(example["inputs"]["spikes"]);
    const Tensor delays = tensor_of(example["weights"]["delay_steps"]);
    const auto& expected = example.contains("ideal") ? example["ideal"] : example["expected"];
    const auto options = LinearOptions(3, 2)
                             .bias(false)
                             .weight(tensor_of(example["weights"]["weight"]))
                             .delay(delays);
    const auto trace = TraceOptions::from(pysnn_trace(example["params"]["input_trace"]));
    on_every_path([&](torch::Dtype dtype) {
      Linear link(LinearOptions(options).trace(trace)),
          counter(LinearOptions(options).trace(TraceOptions().decay(0)));
      for (auto* module : {link.get(), counter.get()}) module->to(dtype);
      // Upstream's traces are not delayed; ours are that trace, shifted as the spikes are.
      const Tensor undelayed = tensor_of(example["expected"]["synapse_trace"]);
      for (int64_t t = 0; t < input.size(0); ++t) {
        ASSERT_TRUE(close(link(input[t]), tensor_of(expected["current"])[t], kGoldenTolerance));
        counter(input[t]);
        ASSERT_TRUE(same(counter->synapse_trace(), tensor_of(expected["arrivals"])[t]));
        const Tensor sent = (t - delays).to(at::kLong).expand_as(undelayed[0]);
        const Tensor shifted = undelayed.gather(0, sent.clamp_min(0).unsqueeze(0))[0] * (sent >= 0);
        ASSERT_TRUE(close(link->synapse_trace(), shifted, kGoldenTolerance));
      }
    });
  }
}

TEST(Golden, BidlLif) {
  for (const auto& example : golden("bidl_lif")) {
    SCOPED_TRACE(example["name"]);
    const auto &params = example["params"], &expected = example["expected"];
    BidlLifOptions options(3);
    if (params.contains("half_width")) {
      const Tensor margin = tensor_of(example["inputs"]["u_minus_theta"]);
      EXPECT_TRUE(same(functional::surrogate_slope(margin, options.settings().firing),
                       tensor_of(expected["derivative"])));
      EXPECT_TRUE(same(BidlLif(BidlLifOptions().theta(0.0))(margin.unsqueeze(0))[0],
                       tensor_of(expected["spike"])));
      continue;
    }
    const bool analog = params["mode"] == "analog";
    if (analog)
      options.output(
          std::array{"membrane", "margin", "after_reset", "voltage"}[params["memb_mode"][0]]);
    if (params["soma_params"] == "channel_share") options.parameter_shape(Shape{1, 3});
    if (params["batch_norm"] != "none") options.norm(BatchNormOptions(3));
    const Tensor input = tensor_of(example["inputs"]["current"]);
    on_every_path([&](torch::Dtype dtype) {
      BidlLif lif(options);
      load_golden(*lif, example["weights"]);
      Sequential net(lif);
      if (analog && params["memb_mode"][1] == "relu") net->push_back(ReLU());
      if (analog && params["memb_mode"][1] == "sigmoid") net->push_back(Sigmoid());
      if (analog && params["memb_mode"][1] == "tanh") net->push_back(Tanh());
      net->to(dtype);
      net->train(params["batch_norm"] == "train");
      for (int64_t t = 0; t < input.size(0); ++t) {
        ASSERT_TRUE(close(net(input[t]), tensor_of(expected["output"])[t], kGoldenTolerance));
        ASSERT_TRUE(close(lif->voltage(), tensor_of(expected["v"])[t], kGoldenTolerance));
        if (!expected.contains("running_mean")) continue;
        ASSERT_TRUE(close(lif->norm->running_mean, tensor_of(expected["running_mean"])[t],
                          kGoldenTolerance));
        ASSERT_TRUE(
            close(lif->norm->running_var, tensor_of(expected["running_var"])[t], kGoldenTolerance));
      }
    });
  }
}

TEST(Golden, BidlConvAndFcWithGradients) {
  for (const auto& example : golden("bidl_conv_fc")) {
    SCOPED_TRACE(example["name"]);
    const auto &conv = example["params"]["conv"], &expected = example["expected"];
    on_every_path([&](torch::Dtype dtype) {
      Sequential net;
      net->push_back("conv", Conv2dLif(Conv2dLifOptions(2, 3, 3)
                                           .stride(conv["stride"].get<int64_t>())
                                           .padding(1)
                                           .mp(conv["mp"])
                                           .norm_state(conv["norm_state"])));
      net->push_back("flatten", Flatten());
      net->push_back("fc", FcLif(FcLifOptions(27, 4)));
      load_golden(*net, example["weights"]);
      net->to(dtype);
      net->train(example["params"]["training"]);
      BPTT bptt(net);
      const auto outputs = net->run({{"", tensor_of(example["inputs"]["frames"])}}, {"conv", ""});
      EXPECT_TRUE(same(outputs["conv"], tensor_of(expected["conv_spikes"])));
      EXPECT_TRUE(same(outputs[""], tensor_of(expected["fc_spikes"])));
      EXPECT_TRUE(close(outputs[""].mean(0), tensor_of(expected["mean_output"]), kGoldenTolerance));
      for (const std::string name : {"conv", "fc"}) {
        EXPECT_TRUE(close(net->get<BidlLif>(name + ".lif")->voltage(),
                          tensor_of(expected[name + "_v"])[-1], kGoldenTolerance));
      }
      if (!net->is_training()) return;
      const Loss loss =
          cross_entropy(outputs[""], tensor_of(example["inputs"]["labels"]).to(at::kLong));
      EXPECT_TRUE(close(loss.value, tensor_of(expected["loss"]), kGoldenTolerance));
      bptt.backward(loss.gradient);
      for (const auto& item : expected["gradients"].items()) {
        EXPECT_TRUE(close(net->named_parameters()[item.key()].grad(), tensor_of(item.value()),
                          kGoldenTolerance))
            << item.key();
      }
      for (const auto& item : expected["buffers_after"].items()) {
        EXPECT_TRUE(
            close(net->named_buffers()[item.key()], tensor_of(item.value()), kGoldenTolerance))
            << item.key();
      }
    });
  }
}

TEST(Golden, BidlCheckpointsLoadAsTheyAre) {
  const auto example = golden("bidl_tiny_checkpoint")[0];
  for (const std::string file : {"bidl_tiny.pth", "bidl_tiny_prefixed.pth"}) {
    on_every_path([&](torch::Dtype dtype) {
      SeqClif3Flif2DgItout net(SeqClif3Flif2DgItoutOptions()
                                   .input({2, 16, 16})
                                   .channels({4, 6, 8})
                                   .hidden(12)
                                   .classes(3));
      load_state_dict(*net, fixture("golden/" + file));
      net->to(dtype);
      net->eval();
      const auto outputs = net->run({{"", tensor_of(example["inputs"]["frames"]).transpose(0, 1)}},
                                    {"clif1", "clif2", "clif3", "flif1", "flif2"});
      for (const auto& item : outputs) {
        EXPECT_TRUE(same(item.value(), tensor_of(example["expected"][item.key() + "_spikes"])))
            << item.key();
      }
      EXPECT_TRUE(close(outputs["flif2"].mean(0), tensor_of(example["expected"]["output"]),
                        kGoldenTolerance));
    });
  }
}

TEST(Golden, BidlHeadByExplicitBackpropagation) {
  for (const auto& example : golden("bidl_bp_head")) {
    const auto &inputs = example["inputs"], &expected = example["expected"];
    Linear first(LinearOptions(6, 5).bias(false).weight(tensor_of(example["weights"]["w1"]).t()));
    Linear second(LinearOptions(5, 3).bias(false).weight(tensor_of(example["weights"]["w2"]).t()));
    Sequential head(first, ReLU(), second);
    BPTT bptt(head);
    const Tensor features = tensor_of(inputs["features"]);
    SGD sgd(head->parameters(),
            0.1 * static_cast<double>(features.size(1)));  // summed over the batch
    for (int64_t k = 0; k < features.size(0); ++k) {
      bptt.set_learning(tensor_of(inputs["finetune"])[k].item<bool>());
      const Tensor logits = head->run(features[k], 1);
      EXPECT_TRUE(close(logits[0], tensor_of(expected["logits"])[k], kGoldenTolerance));
      sgd.zero_grad();
      if (bptt.learning())
        bptt.backward(cross_entropy(logits, tensor_of(inputs["label"])[k].argmax(1)).gradient);
      sgd.step();
      EXPECT_TRUE(close(first->weight.t(), tensor_of(expected["w1"])[k], kGoldenTolerance));
      EXPECT_TRUE(close(second->weight.t(), tensor_of(expected["w2"])[k], kGoldenTolerance));
    }
  }
}

}  // namespace
}  // namespace snn::test
