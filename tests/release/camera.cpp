// Streams a camera file through a frozen gesture network, a frame at a time. For the first half of
// each second a new head is taught, by R-STDP, that this is class 3; in the second half it answers.
// Usage: example_camera EVENT_FILE OUT.pt [BIDL_WEIGHTS.pth]

#include <snn/snn.h>

#include <iostream>

int main(int argc, char** argv) try {
  if (argc < 3) throw snn::Error("usage: example_camera EVENT_FILE OUT.pt [BIDL_WEIGHTS.pth]");
  constexpr int kClasses = 11, kPerClass = 7, kTaught = 3, kFramesPerSecond = 40;

  torch::manual_seed(0);
  snn::SeqClif3Flif2DgItout gestures;
  if (argc > 3) snn::load_state_dict(*gestures, argv[3]);
  snn::freeze(*gestures);
  snn::adapt_norms(*gestures);  // the norms follow this camera's statistics, without labels

  snn::Sequential net(gestures->up_to("flif1"));
  net->push_back("head", snn::AdaptiveFcLif(snn::AdaptiveFcLifOptions(256, kClasses * kPerClass)));
  snn::RSTDP rule(net, snn::RSTDPOptions().neurons_per_class(kPerClass));
  rule.set_target(kTaught);

  snn::FrameReader camera(snn::EventReader(argv[1]), 1'000'000 / kFramesPerSecond, 40, 40);
  auto votes = torch::zeros(kClasses);
  for (int frames = 1; auto frame = camera.next(); ++frames) {
    rule.set_learning(frames % kFramesPerSecond < kFramesPerSecond / 2);
    const auto spikes = net->forward(*frame);
    if (!rule.learning()) votes += spikes.view({kClasses, kPerClass}).sum(1);
    if (frames % kFramesPerSecond != 0) continue;
    std::cout << frames / kFramesPerSecond << " s: class " << votes.argmax().item<int>() << '\n';
    votes.zero_();
  }
  snn::save_checkpoint(argv[2], net, rule);
} catch (const snn::Error& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
