#include "workspace.h"

namespace snn::test {
namespace {

// Cost follows firing, so a workload means something only if it fires as the peers' network does.
TEST(Bench, UntrainedWorkloadsFireAsThePeersDo) {
  SNN_REQUIRE_DATA("cifar10");
  const Workspace dir;
  for (const auto& [workload, layers, low, high] : {std::tuple("recurrent", 1U, 0.01, 0.06),
                                                    {"speech", 2U, 0.08, 0.2},
                                                    {"deep", 4U, 0.15, 0.24},
                                                    {"backbone", 5U, 0.12, 0.36}}) {
    SCOPED_TRACE(workload);
    const auto result = dir.json(concat("bench ", workload, " --repeats 1 --data ", data("")));
    EXPECT_EQ(result["firing"].size(), layers);
    for (const double firing : result["firing"]) {
      EXPECT_GT(firing, low);
      EXPECT_LT(firing, high);
    }
  }
  dir.expect_refusal("bench speach", "did you mean 'speech'?");
}

}  // namespace
}  // namespace snn::test
