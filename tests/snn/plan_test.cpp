#include "plan.h"

#include "networks.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

TEST(Plan, ShowsWhatEachPassDid) {
  Network net;
  net->add("conv", Conv2d(2, 3, 3));
  net->tap("pool", "conv", MaxPool2d(2));
  net->tap("flat", "pool", Flatten());
  net->add("cells", LIF(12));
  net->link("flat", "cells");
  net->connect("loop", "cells", "cells", Linear(12, 12));
  net->tap("count", "cells", CountDecoder());
  EXPECT_EQ(concat(Plan(Graph::resolved(*net), {{"", Tensor()}})),
            "  0 input ''\n"
            "  1 'conv' <- 0; fused with the next\n"
            "  2 'pool' <- 1\n"
            "  3 'flat' <- 2\n"
            "| 4 'loop' <- 6; delay 1; recurrent\n"
            "| 5 join for 'cells' <- 3, 4\n"
            "| 6 'cells' <- 5\n"
            "  7 'count' <- 6\n");
}

TEST(Plan, WhatIsNotOnACycleIsLiftedOutOfIt) {
  Network net;
  net->add("in", Input(4));
  net->add("cells", LIF(4));
  net->connect("loop", "cells", "cells", Linear(4, 4));
  net->connect("feed", "in", "cells", Linear(4, 4));
  const auto stepwise = [&] {
    const Plan plan(Graph::resolved(*net), {{"", Tensor()}});
    std::vector<std::string> paths;
    for (size_t at = plan.segments()[0].first; at <= plan.segments()[0].last; ++at)
      paths.push_back(plan.stages()[at].path);
    return paths;
  };
  EXPECT_THAT(stepwise(), testing::ElementsAre("loop", "cells", "cells"));
  set_exact(*net);
  EXPECT_THAT(stepwise(), testing::Contains("feed"));
}

// Counts how often the planner calls on it.
struct Planned : Module {
  int meetings = 0;
  bool meet_source(Module& /*source*/) override {
    ++meetings;
    return false;
  }
};

TEST(Plan, IsMadeAgainOnlyWhenItsOwnNetworkChanges) {
  const auto member = std::make_shared<Planned>();
  Sequential net(LIF(2), member);
  const auto replans = [&] {
    const int before = member->meetings;
    net->forward(torch::ones({1, 2}));
    return member->meetings > before;
  };
  EXPECT_TRUE(replans());
  Sequential unrelated(Linear(2, 2), LIF(2));
  unrelated->forward(torch::ones({1, 2}));
  EXPECT_FALSE(replans());
  net->push_back(ReLU());
  EXPECT_TRUE(replans());
}

// No pass recurses along a path.
TEST(Plan, ALongCycleGetsOneDelay) {
  constexpr int kSize = 5000;
  Network net;
  for (int k = 0; k < kSize; ++k) net->add(concat("p", k), LI(LIOptions(1).decay(0.0)));
  for (int k = 1; k < kSize; ++k) net->link(concat("p", k - 1), concat("p", k));
  net->connect("back", concat("p", kSize - 1), "p0", OneToOne(OneToOneOptions(1).weight(1.0)));
  EXPECT_TRUE(same(net->run(torch::ones({1, 1}), 3).flatten(), torch::tensor({1, 2, 3})));
}

TEST(Pool, GivesItsMemoryBackWithTheNetwork) {
#if defined(__SANITIZE_ADDRESS__) || C10_ASAN_ENABLED
  GTEST_SKIP() << "the sanitizer holds freed memory back";
#endif
  const int64_t start = resident_mib();
  int64_t during = 0;
  {
    Sequential net(Linear(64, 4096), LIF(4096), Linear(4096, 10));
    BPTT bptt(net);
    bptt.backward(torch::ones_like(net->run(random_spikes({100, 128, 64}, 0.05))));
    during = resident_mib() - start;
  }
  EXPECT_LT(resident_mib() - start, during / 4);
}

}  // namespace
}  // namespace snn::test
