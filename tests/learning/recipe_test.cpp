// A recipe that cannot learn what its user means says so.
#include "learning/one_batch.h"
#include "networks.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

class Recipes : public testing::Test {
 protected:
  Recipe backpropagation() {
    return {{std::make_shared<BPTT>(net_)},
            loss_types().create({{"type", "CrossEntropy"}}),
            std::make_shared<Adam>(net_->parameters(), 0.01)};
  }
  std::string warnings_of(const Recipe& recipe, const TrainerOptions& options = {}) {
    const Warnings warnings;
    Trainer(net_.ptr(), recipe, options).fit(data_);
    return warnings.text();
  }

  Sequential net_{Linear(LinearOptions(3, 4).weight(0.4)), LIF(4)};
  Tensor input_ = torch::rand({6, 2, 3});
  OneBatch data_{input_, torch::arange(2)};
};

TEST_F(Recipes, ThatChangeNoWeightSaySo) {
  Recipe recipe = backpropagation();
  EXPECT_EQ(warnings_of(recipe), "");
  recipe.rules.clear();
  EXPECT_THAT(warnings_of(recipe), testing::HasSubstr("no weight changed"));
  EXPECT_THAT(warnings_of({{std::make_shared<MSTDP>(net_)}}),
              testing::HasSubstr("no weight changed"));
}

TEST_F(Recipes, NameAHeadThatTheOptimiserLacks) {
  const Recipe recipe = backpropagation();
  net_->push_back("head", Linear(4, 2));
  EXPECT_THAT(warnings_of(recipe), testing::HasSubstr("'head.weight' gets a gradient, but"));
}

TEST_F(Recipes, NameGroupsThatTheRuleDoesNotTeach) {
  const auto with_groups_of = [&](int64_t size) {
    return warnings_of({{std::make_shared<RSTDP>(net_, RSTDPOptions().neurons_per_class(size))}},
                       TrainerOptions().readout("groups").classes(2));
  };
  EXPECT_THAT(with_groups_of(1), testing::HasSubstr("neurons_per_class"));
  EXPECT_THAT(with_groups_of(2), Not(testing::HasSubstr("neurons_per_class")));
}

TEST_F(Recipes, ANaNInputReachesNoWeight) {
  input_[3][1][2] = NAN;
  EXPECT_ERROR(warnings_of(backpropagation()), RunError, "check the input");
  EXPECT_TRUE(same(net_->parameters()[0], torch::full({4, 3}, 0.4)));
}

TEST_F(Recipes, AScheduleBelongsToOneLivingOptimiser) {
  Recipe recipe = backpropagation();
  recipe.schedule = std::make_shared<StepLR>(*recipe.optimizer, StepLROptions().step_size(5));
  recipe.optimizer->set_lr(0.5);
  EXPECT_THAT(warnings_of(recipe), testing::HasSubstr("undoes set_lr"));
  recipe.optimizer = std::make_shared<Adam>(net_->parameters(), 0.01);
  EXPECT_ERROR(warnings_of(recipe), Error, "belongs to another optimizer");
  EXPECT_ERROR(recipe.schedule->step(), Error, "has been destroyed");
}

TEST_F(Recipes, ACallbackCannotDisturbTraining) {
  const auto last_loss = [&](const Trainer::Callback& callback) {
    Sequential copy = std::dynamic_pointer_cast<SequentialImpl>(net_->clone());
    Trainer trainer(copy.ptr(), {.loss = loss_types().create({{"type", "RateLoss"}})},
                    TrainerOptions().epochs(2));
    trainer.on_batch(callback);
    data_.rewind();
    trainer.fit(data_);
    return trainer.history().back()["train"]["loss"].get<double>();
  };
  EXPECT_EQ(last_loss([](Trainer& t) {
              t.network().run(torch::rand({3, 5, 3}));
            }),
            last_loss([](Trainer&) {}));
  EXPECT_ERROR(last_loss([&](Trainer& t) { t.evaluate(data_); }), Error, "use a second loader");
  const Warnings warnings;
  last_loss([](Trainer& t) { t.network().eval(); });
  EXPECT_THAT(warnings.text(), testing::HasSubstr("left the network in eval mode"));
}

TEST(Decoders, AreReadAtTheirLastStep) {
  const Tensor spikes = torch::zeros({10, 1, 2});
  spikes.slice(0, 0, 3).select(2, 0).fill_(1);
  spikes.slice(0, 5).select(2, 1).fill_(1);
  OneBatch data(spikes, torch::ones(1, at::kLong));
  const Sequential net{CountDecoder()};
  EXPECT_EQ(Trainer(net.ptr(), {}).evaluate(data).accuracy, 1);
  const Warnings warnings;
  Trainer(net.ptr(), {.loss = loss_types().create({{"type", "CrossEntropy"}})}).evaluate(data);
  EXPECT_THAT(warnings.text(), testing::HasSubstr("over_time 'last'"));
}

}  // namespace
}  // namespace snn::test
