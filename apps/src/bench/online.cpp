// The workloads that advance a step at a time.
#include <chrono>

#include "snn/snn.h"
#include "workload.h"

namespace snn::app {
namespace {

Workload streaming(bool learn, const Common& common) {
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
  Workload workload{
      net.ptr(), "frames_per_s", static_cast<double>(kClips * clips.input.size(0)), {}};
  workload.work = [=, latencies = workload.latencies]() mutable {
    for (int64_t clip = 0; clip < kClips; ++clip) {
      net->reset_state();
      if (rule) rule->set_target(labels[clip]);
      for (const Tensor& frame : frames[clip]) {
        const auto start = std::chrono::steady_clock::now();
        net->forward(frame);
        wait_for(frame.device());
        latencies->push_back(
            std::chrono::duration<double, std::micro>(std::chrono::steady_clock::now() - start)
                .count());
      }
    }
  };
  return workload;
}

}  // namespace

Workload workloads::stream(const Common& common) { return streaming(false, common); }
Workload workloads::rstdp(const Common& common) { return streaming(true, common); }

// Diehl and Cook's network as the fastest peer has it: without normalisation or decay of
// thresholds.
Workload workloads::stdp(const Common& common) {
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

}  // namespace snn::app
