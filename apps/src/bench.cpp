// The workloads of docs/performance.md, through the library's public interface.
#include <torch/cuda.h>

#include <chrono>
#include <deque>
#include <fstream>
#include <numeric>

#include "command.h"
#include "console.h"
#include "profile.h"
#include "snn/io/experiment.h"
#include "snn/snn.h"

namespace snn::app {
namespace {

// A figure from /proc/self/status, in MiB: "VmRSS:" now, or "VmHWM:" at its peak.
double resident_mib(const std::string& key) {
  std::ifstream status("/proc/self/status");
  double kib = 0;
  for (std::string word; status >> word && word != key;) {
  }
  status >> kib;
  return kib / 1024;
}

// Resets the peak resident size to the present one, and returns that.
double reset_peak_mib() {
  std::ofstream("/proc/self/clear_refs") << 5;
  return resident_mib("VmRSS:");
}

// A GPU works behind the program, so a timing must wait for it.
void wait_for(torch::Device device) {
  if (device.is_cuda()) torch::cuda::synchronize(device.index());
}

// One workload: `work` does `amount` of what `key` counts per second.
struct Timed {
  std::shared_ptr<Module> network;
  std::string key;
  double amount;
  std::function<void()> work;
  Description facts = Description::object();
  double start_mib = reset_peak_mib();
};

std::shared_ptr<Loader> bench_data(const char* data, const Common& common) {
  const Config config(Description{{"data", Description::parse(data)}}, "the benchmark");
  return open_loader(config, Split::train, common.context().data);
}

// The first batches of a data set, in memory as float32, as the peers hold theirs.
std::vector<Batch> first_batches(Loader& loader, size_t count, torch::Device device) {
  std::vector<Batch> batches;
  loader.rewind();
  for (const auto& [input, labels] : loader) {
    const bool still = input.stride(0) == 0;
    const Tensor values =
        (still ? input.narrow(0, 0, 1) : input).to(device, at::kFloat).contiguous();
    batches.push_back({values.expand(input.sizes()), labels.to(device)});
    if (batches.size() == count) break;
  }
  return batches;
}

Timed training(const std::string& name, const Common& common) {
  const auto frames =
      concat(R"({"name": "nmnist", "format": {"type": "EventFolder", "sensor": [34, 34]},
      "transforms": [{"type": "Frames", "steps": 30, "step_us": 10000, "binary": true}],
      "validation": 0, "batch_size": )",
             name == "conv" ? 32 : 64, "}");
  auto data =
      bench_data(name != "mlp" ? frames.c_str() : R"({"name": "mnist", "format": {"type": "IDX"},
      "transforms": [{"type": "Flatten"}], "validation": 0, "steps": 25, "batch_size": 128})",
                 common);
  Sequential net;
  if (name == "mlp") net->push_back("input", PoissonEncoder());
  if (name == "conv") {
    net->push_back("conv1", Layer(Conv2d(2, 16, 5), MaxPool2d(2), LIF()));
    net->push_back("conv2", Layer(Conv2d(16, 32, 5), MaxPool2d(2), LIF()));
  }
  net->push_back("flatten", Flatten());
  if (name != "conv")
    net->push_back("hidden", Layer(Linear(name == "mlp" ? 784 : 2312, 512), LIF()));
  net->push_back("output", Layer(Linear(name == "conv" ? 800 : 512, 10), LIF()));
  net->to(common.device());
  const auto bptt = std::make_shared<BPTT>(net);
  const auto adam = std::make_shared<Adam>(net->parameters(), 1e-3);
  const auto train = [=,
                      loss = CrossEntropyOptions().over_time("sum")](const Batch& batch) mutable {
    net->reset_state();
    adam->zero_grad();
    Tensor output = net->run(batch.input);
    bptt->backward(cross_entropy(output, batch.labels, loss).gradient);
    adam->step();
    return output;
  };

  const auto batches = first_batches(*data, 4, common.device());
  while (data->next()) {  // fills the loader's cache, which is no part of training
  }
  const double start_mib = reset_peak_mib();

  // The cost depends on the firing rate, so timing starts only once the network has learned: when
  // it scores 80% on four new batches in a row.
  constexpr size_t kWindow = 4, kMostBatches = 2000;
  std::deque<double> recent;
  size_t seen = 0;
  const auto accuracy = [&] {
    return std::accumulate(recent.begin(), recent.end(), 0.0) / kWindow;
  };
  for (auto warm = train; accuracy() < 0.8;) {
    const auto batch = data->next();
    if (!batch) continue;
    if (++seen > kMostBatches)
      throw RunError("the network did not reach 80% in ", kMostBatches, " batches");
    const Batch placed{batch->input.to(common.device()), batch->labels.to(common.device())};
    recent.push_back(
        warm(placed).sum(0).argmax(1).eq(placed.labels).to(at::kDouble).mean().item<double>());
    if (recent.size() > kWindow) recent.pop_front();
  }
  return {net.ptr(),
          "samples_per_s",
          static_cast<double>(4 * batches[0].labels.numel()),
          [step = train, batches]() mutable {
            for (const Batch& batch : batches) step(batch);
          },
          {{"accuracy", accuracy()}, {"batches_to_train", seen}},
          start_mib};
}

Timed streaming(bool learn, const Common& common, std::vector<double>& latencies) {
  auto data =
      bench_data(R"({"name": "dvs_gesture", "format": {"type": "DVSGesture"}, "validation": 0,
      "transforms": [{"type": "Downsample", "size": 40},
                     {"type": "Frames", "steps": 60, "step_us": 25000, "from_first_event": true}]})",
                 common);
  const Batch clips = first_batches(*data, 1, common.device())[0];
  SeqClif3Flif2DgItout backbone(SeqClif3Flif2DgItoutOptions().lif(BidlLifOptions()));
  backbone->to(common.device());
  for (const auto& [path, module] : spiking_modules(*backbone)) {
    if (auto* norm = dynamic_cast<BatchNormImpl*>(module)) norm->options.momentum(0);
  }
  backbone->run(clips.input);  // the norms take the statistics of the real clips
  freeze(*backbone);

  // As in the peer, the head learns beside the last layer, which runs on.
  Network net(NetworkOptions().output("backbone"));
  net->add("backbone", backbone);
  std::shared_ptr<RSTDP> rule;
  if (learn) {
    AdaptiveFcLif head(AdaptiveFcLifOptions(256, 77).norm_state(false).init(
        InitOptions("uniform").low(-0.015).high(0.025)));
    net->tap("head", "backbone.flif1", head);
    rule = std::make_shared<RSTDP>(
        head, RSTDPOptions().neurons_per_class(7).homeostasis(HomeostasisOptions()));
  }
  net->to(common.device());
  const Tensor labels = clips.labels.cpu();
  constexpr int64_t kClips = 8;
  std::vector<std::vector<Tensor>> frames;
  for (int64_t clip = 0; clip < kClips; ++clip)
    frames.push_back(clips.input.narrow(1, clip, 1).unbind());
  return {net.ptr(), "frames_per_s", static_cast<double>(kClips * clips.input.size(0)),
          [=, &latencies]() mutable {
            for (int64_t clip = 0; clip < kClips; ++clip) {
              net->reset_state();
              if (rule) rule->set_target(labels[clip]);
              for (const Tensor& frame : frames[clip]) {
                const auto start = std::chrono::steady_clock::now();
                net->forward(frame);
                wait_for(frame.device());
                latencies.push_back(std::chrono::duration<double, std::micro>(
                                        std::chrono::steady_clock::now() - start)
                                        .count());
              }
            }
          }};
}

// Diehl and Cook's network as the fastest peer has it: without normalisation or decay of
// thresholds.
Timed stdp(const Common& common) {
  auto data = bench_data(R"({"name": "mnist", "format": {"type": "IDX"}, "validation": 0,
      "transforms": [{"type": "Flatten"}], "steps": 250, "batch_size": 1})",
                         common);
  const auto samples = first_batches(*data, 400, common.device());
  Network net(NetworkOptions().output("excitatory"));
  net->add("pixels", PoissonEncoder(PoissonEncoderOptions().rate(128)));
  net->add(
      "excitatory",
      LIF(LIFOptions(400).tau(100.0).v_rest(-65.0).threshold(-52.0).v_reset(-60.0).refractory(5)));
  net->add(
      "inhibitory",
      LIF(LIFOptions(400).tau(10.0).v_rest(-60.0).threshold(-40.0).v_reset(-45.0).refractory(2)));
  net->connect("input", "pixels", "excitatory",
               Linear(LinearOptions(784, 400).bias(false).init(InitOptions("uniform").high(0.2))));
  net->connect("excite", "excitatory", "inhibitory", OneToOne(OneToOneOptions(400).weight(22.5)));
  net->connect("inhibit", "inhibitory", "excitatory", Lateral(LateralOptions(400).weight(-120.0)));
  net->to(common.device());
  const auto trace = TraceOptions(20).nearest(true);
  const auto rule =
      std::make_shared<STDP>(net, STDPOptions()
                                      .connection("input")
                                      .a_plus(1e-2)
                                      .a_minus(1e-4)
                                      .w_min(0)
                                      .w_max(1)
                                      .pre_trace(trace)
                                      .post_trace(trace)
                                      .homeostasis(HomeostasisOptions().increment(0.05)));
  return {net.ptr(), "samples_per_s", static_cast<double>(samples.size()),
          [net, rule, samples]() mutable {
            for (const Batch& sample : samples) {
              net->reset_state();
              net->run({{"", sample.input}}, {});
            }
          }};
}

Timed cuba(const Common& common) {
  const Config config = common.load_config("cuba");
  const auto net = config.read("network", [](Description network) {
    network["modules"].erase("spikes");
    return module_types().create(network);
  });
  net->to(common.device());
  constexpr int64_t kSteps = 50000;
  return {net, "simulated_s_per_s", kSteps * net->dt() / 1000, [=] {
            net->reset_state();
            net->run({}, {}, int64_t{kSteps});
          }};
}

class Bench : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"WORKLOAD", &name_, "mlp, events, conv, stream, rstdp, stdp or cuba"},
            {"--repeats", &repeats_, "report the best of N timings (default: 5)"},
            {"--profile", &profile_, "show each layer's time, firing and synaptic operations"}};
  }

  Description run(const Common& common) override {
    const std::vector<std::string> names = {"mlp",   "events", "conv", "stream",
                                            "rstdp", "stdp",   "cuba"};
    const auto kind = std::ranges::find(names, name_) - names.begin();
    if (kind == std::ssize(names))
      throw Error("unknown workload '", name_, "'", suggest(name_, names));
    if (repeats_ == 0) throw Error("--repeats must be at least 1");
    const torch::Device device = common.device();
    std::vector<double> latencies;
    const Timed timed = kind < 3    ? training(name_, common)
                        : kind < 5  ? streaming(name_ == "rstdp", common, latencies)
                        : kind == 5 ? stdp(common)
                                    : cuba(common);
    // On a GPU, counting spikes takes launches, so it gets a pass of its own after the timed ones.
    const bool counts_apart = device.is_cuda() && !profile_;
    timed.work();
    if (!counts_apart) timed.network->clear_activity();
    latencies.clear();
    set_profiling(profile_);
    double best = INFINITY;
    for (int64_t k = 0; k < repeats_.value_or(5); ++k) {
      wait_for(device);
      const auto start = std::chrono::steady_clock::now();
      timed.work();
      wait_for(device);
      best = std::min(
          best, std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
    }
    if (counts_apart) {
      const size_t timed_frames = latencies.size();
      timed.network->clear_activity();
      timed.work();
      latencies.resize(timed_frames);
    }

    Description result = {
        {"workload", name_}, {timed.key, timed.amount / best}, {"firing", Description::object()}};
    for (const auto& [path, module] : spiking_modules(*timed.network)) {
      if (module->spiking()) result["firing"][path] = module->activity().firing();
    }
    if (name_ == "cuba")
      result["rate_hz"] = result["firing"].front().get<double>() * 1000 / timed.network->dt();
    if (!latencies.empty()) {
      std::ranges::sort(latencies);
      result["latency_us"] = {{"median", latencies[latencies.size() / 2]},
                              {"p99", latencies[latencies.size() * 99 / 100]}};
    }
    result.update(timed.facts);
    result["added_memory_mib"] = resident_mib("VmHWM:") - timed.start_mib;
    result.update({{"threads", cpu::thread_count()}, {"simd", cpu::simd_target()}});
    if (profile_) result["profile"] = profile_of(*timed.network);
    return result;
  }

  void print(const Description& result, std::ostream& out) const override {
    Description figures = result;
    figures.erase("profile");
    Command::print(figures, out);
    if (result.contains("profile")) print_profile(result["profile"], out);
  }

 private:
  std::string name_;
  std::optional<int64_t> repeats_;
  bool profile_ = false;
};

}  // namespace

SNN_COMMAND(Bench, "bench", "Time a standard workload",
            "snn bench mlp --data data\nsnn bench cuba --profile");

}  // namespace snn::app
