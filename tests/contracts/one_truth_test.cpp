// The live object, its clone, its description and its checkpoint behave alike, whatever was changed
// and in whatever order it was built.
#include "contracts/random_network.h"
#include "internals.h"
#include "io/stand_in_device.h"
#include "snn/snn.h"

namespace snn::test {
namespace {

void copy_entries(const std::vector<StateEntry>& to, const std::vector<StateEntry>& from) {
  ASSERT_EQ(to.size(), from.size());
  for (const StateEntry& entry : to) {
    const auto source = std::ranges::find(from, entry.name, &StateEntry::name);
    ASSERT_NE(source, from.end()) << entry.name;
    entry.set(source->get());
  }
}

void expect_same_entries(const std::vector<StateEntry>& ours,
                         const std::vector<StateEntry>& theirs) {
  ASSERT_EQ(ours.size(), theirs.size());
  for (const StateEntry& entry : ours) {
    const auto other = std::ranges::find(theirs, entry.name, &StateEntry::name);
    ASSERT_NE(other, theirs.end()) << entry.name;
    EXPECT_TRUE(identical(entry.get(), other->get())) << entry.name;
  }
}

/// A random network, and what a user may do to it.
class History {
 public:
  explicit History(Seeded& draw) : draw_(draw), made_(draw), live_{made_.network.ptr()} {}

  /// Returns whether the network ran at all.
  bool play() {
    const int before = failures();
    bool ran = false;
    EXPECT_NO_THROW(ran = copies_agree(); if (ran) go_on(before));
    EXPECT_EQ(failures(), before) << text_ << story_.str();
    return ran;
  }

 private:
  void go_on(int failures_before) {
    for (int64_t events = 3 + draw_.below(6); events > 0 && failures() == failures_before;
         --events) {
      undo_ = nullptr;
      const auto refused = refusal([&] { (this->*draw_.pick(kEvents))(); });
      if (refused) story_ << " (refused: " << *refused << ")";
      if (!refused && copies_agree()) continue;
      if (!undo_) return;
      // What was refused has cost nothing: once it is taken back, the network runs again.
      story_ << "\nundo";
      undo_();
      live_.network->reset_state();
      EXPECT_TRUE(copies_agree() || diverged());
    }
  }

  bool diverged() const { return story_.str().find("NaN or infinite") != std::string::npos; }

  bool describable() const {
    return !refusal([&] { live_.network->describe(); });
  }

  Model with_rules(const std::shared_ptr<Module>& network) const {
    Model copy{network};
    for (const auto& rule : live_.rules) {
      copy.rules.push_back(rule_types().create(rule->describe_within(*live_.network), *network));
      copy_entries(copy.rules.back()->declared_state(), rule->declared_state());
    }
    return copy;
  }

  Model cloned() const { return with_rules(clone_of(*live_.network)); }

  Model described() const {
    const auto network = module_types().create(live_.network->describe());
    network->to(live_.network->placement().device, live_.network->placement().dtype);
    Model copy = with_rules(network);
    live_.checkpoint().save(folder_ / "described.pt");
    copy.checkpoint().load(folder_ / "described.pt");
    return copy;
  }

  Model saved() const {
    live_.checkpoint().save(folder_ / "saved.pt");
    if (describable()) {
      Model copy = load_checkpoint(folder_ / "saved.pt");
      copy.network->to(live_.network->placement().device);
      return copy;
    }
    Model copy = cloned();
    copy.network->reset_state();
    for (const Tensor& parameter : copy.network->parameters()) parameter.detach().zero_();
    copy.checkpoint().load(folder_ / "saved.pt");
    return copy;
  }

  // Returns false if the live network refuses to run. Its copies must then be refused too.
  bool copies_agree() {
    const NamedInputs inputs = made_.inputs(2 + draw_.below(4), 3);
    std::vector<std::pair<const char*, Model>> copies;
    const auto copying = refusal([&] {
      copies.emplace_back("clone", cloned());
      copies.emplace_back("checkpoint", saved());
      if (describable()) copies.emplace_back("description", described());
    });
    Tensor expected;
    const auto refused = refusal([&] { expected = made_.run(*live_.network, inputs); });
    if (refused) story_ << " (run refused: " << *refused << ")";
    const bool rule_left_behind = copying && copying->ends_with("build the rule anew");
    EXPECT_TRUE(refused || !copying || rule_left_behind) << copying.value_or("");
    for (const auto& [kind, copy] : copies) {
      Tensor output;
      const auto also = refusal([&, &copy = copy] { output = made_.run(*copy.network, inputs); });
      EXPECT_EQ(also.has_value(), refused.has_value()) << kind << also.value_or("");
      if (also || refused) continue;
      SCOPED_TRACE(kind);
      EXPECT_TRUE(identical(output, expected));
      expect_same_entries(state_entries(*copy.network), state_entries(*live_.network));
      for (size_t k = 0; k < copy.rules.size(); ++k) {
        expect_same_entries(copy.rules[k]->declared_state(), live_.rules[k]->declared_state());
      }
    }
    if (refused || draw_.chance(0.2)) live_.network->reset_state();
    return !refused;
  }

  std::pair<std::string, Module*> any_module() {
    return draw_.pick(spiking_modules(*made_.network));
  }

  void set_option() {
    const auto [path, module] = any_module();
    OptionSet* options = Internals::options_of(*module);
    if (!options || options->list().empty()) return;
    const AnyOption* option = draw_.pick(options->list());
    const auto values = other_values(*option);
    if (values.empty()) return;
    const bool is_dt = option->name() == std::string("dt");  // once set, it cannot be unset
    const Description before = {{option->name(),
                                 is_dt ? Description(module->dt()) : option->describe()}},
                      after = {{option->name(), draw_.pick(values)}};
    story_ << "\nset " << after << " of " << path;
    undo_ = [options, before] { options->parse(before); };
    options->parse(after);
  }

  void assign_tensor() {
    const auto [path, module] = any_module();
    Tensor* member = nullptr;
    if (auto* link = module->as<ConnectionLayerImpl>()) {
      member = draw_.pick({&link->weight, &link->weight, &link->bias});
    } else if (auto* norm = module->as<BatchNormImpl>()) {
      member = draw_.pick({&norm->weight, &norm->bias, &norm->running_var});
    }
    if (!member || !member->defined()) return;
    const Tensor old = member->clone();
    const bool fits = draw_.chance(0.8);
    const Tensor value = fits ? torch::rand(old.sizes()) : torch::rand(old.numel() + 1);
    const int64_t how = draw_.below(fits ? 3 : 2);
    story_ << "\nassign " << value.sizes() << " to a tensor of " << path << " in way " << how;
    undo_ = [member, old] { *member = old; };
    if (how == 0) *member = value;
    if (how == 1) member->set_data(value.to(old.options()));
    if (how == 2) member->copy_(value);
  }

  void replace_member() {
    const bool connection = !made_.connections.empty() && draw_.chance(0.5);
    const std::string name = draw_.pick(connection ? made_.connections : made_.populations);
    const auto old = made_.network->named_children()[name];
    if (!old->as<Module>()) return;
    const Description other = connection ? random_connection(draw_) : random_block(draw_);
    story_ << "\nreplace " << name << " by " << other;
    made_.network->replace_module(name, module_types().create(other));
    if (!live_.rules.empty())
      undo_ = [this, name, old] { made_.network->replace_module(name, old); };
  }

  void add_connection() {
    const std::string from = draw_.pick(made_.populations), to = draw_.pick(made_.populations);
    story_ << "\nconnect " << from << " to " << to;
    made_.connect(draw_, from, to);
  }

  void change_dt() {
    const auto [path, module] =
        draw_.chance(0.7) ? spiking_modules(*made_.network)[0] : any_module();
    const double dt = draw_.pick({0.25, 0.5, 1.0, 2.0});
    story_ << "\nset dt " << dt << " of '" << path << "'";
    set_dt(*module, dt);
  }

  void move() {
    const bool away = draw_.chance(0.25);
    const torch::Dtype dtype =
        away ? at::kFloat : draw_.pick({at::kFloat, at::kDouble, at::kHalf, at::kBFloat16});
    story_ << "\nmove to " << dtype << (away ? " on a device" : "");
    live_.network->to(away ? stand_in_device() : torch::kCPU, dtype);
  }

  void change_mode() {
    const auto [path, module] = any_module();
    const int64_t mode = draw_.below(3);
    story_ << "\nmode " << mode << " for '" << path << "'";
    mode == 2 ? freeze(*module, !module->frozen()) : module->train(mode == 1);
  }

  void go_on_with_a_copy() {
    const bool clone = draw_.chance(0.5);
    story_ << (clone ? "\nclone" : "\nsave and load");
    live_ = clone ? cloned() : saved();
    made_.network = std::dynamic_pointer_cast<NetworkImpl>(live_.network);
  }

  void attach_rule() {
    if (made_.connections.empty()) return;
    const auto [type, info] = draw_.pick(rule_types().types());
    Description rule = example_of(rule_types(), type);
    const auto options = info.options();
    for (const AnyOption* option : options->list()) {
      if (option->name() == std::string("connection"))
        rule["connection"] = draw_.pick(made_.connections);
    }
    rule.erase("judge");  // it names a member
    story_ << "\nattach " << rule;
    undo_ = [this, count = live_.rules.size()] { live_.rules.resize(count); };
    live_.rules.push_back(rule_types().create(rule, *live_.network));
    live_.rules.back()->set_target(1);
  }

  void train() {
    story_ << "\ntrain";
    undo_ = [] {};
    BPTT bptt(*live_.network);
    Adam adam(live_.network->parameters(), 0.01);
    adam.zero_grad();
    const NamedInputs inputs = made_.inputs(3, 3);
    const Tensor outputs = made_.run(*live_.network, inputs).slice(2, -kWidth);
    bptt.backward(NamedOutputs{{made_.populations.back(), torch::randn_like(outputs)}});
    adam.step();
  }

  void throw_in_mid_run() {
    struct Thrower : Observer {
      void stepped(Module& /*module*/, const SignalPtr& /*output*/) override {
        throw std::logic_error("the user's own");
      }
    } thrower;
    const auto [path, module] = any_module();
    story_ << "\nthrow in '" << path << "'";
    module->attach(&thrower);
    bool thrown = false;
    try {
      refusal([&] { made_.run(*live_.network, made_.inputs(3, 3)); });
    } catch (const std::logic_error&) {
      thrown = true;
    }
    module->detach(&thrower);
    if (!thrown) return;
    EXPECT_ERROR(made_.run(*live_.network, made_.inputs(3, 3)), Error, "reset_state");
    undo_ = [] {};
  }

  static constexpr void (History::*kEvents[])() = {&History::set_option,
                                                   &History::set_option,
                                                   &History::set_option,
                                                   &History::assign_tensor,
                                                   &History::assign_tensor,
                                                   &History::replace_member,
                                                   &History::add_connection,
                                                   &History::change_dt,
                                                   &History::move,
                                                   &History::change_mode,
                                                   &History::go_on_with_a_copy,
                                                   &History::attach_rule,
                                                   &History::attach_rule,
                                                   &History::train,
                                                   &History::throw_in_mid_run};

  Seeded& draw_;
  RandomNetwork made_;
  Model live_;
  std::string text_ = made_.text();
  TempDir folder_;
  std::ostringstream story_;
  std::function<void()> undo_;  // takes back the last event, if that can be done
};

TEST(OneTruth, RandomNetworksAndHistories) {
  for_each_seed(60, [](Seeded& draw) { return History(draw).play(); });
}

// A module that has run and is then changed, against one that was built with the new value.
TEST(OneTruth, EveryOptionTakesEffectOrIsRefused) {
  const Warnings warnings;
  int applied = 0, refused = 0;
  for (const auto& [type, info] : module_types().types()) {
    const auto [make, input] = example_network(type);
    const auto example = make();
    const OptionSet* options = Internals::options_of(*example);
    if (!options) continue;
    for (const AnyOption* option : options->list()) {
      for (const Description& value : other_values(*option)) {
        SCOPED_TRACE(concat(type, ": ", option->name(), " = ", value));
        const auto live = make();
        drive(*live, input);
        live->reset_state();
        Tensor output;
        std::shared_ptr<Module> built;
        std::vector<StateEntry> weights;
        if (refusal([&, &input = input] {
              Internals::options_of(*live)->parse({{option->name(), value}});
              built = module_types().create(live->describe());
              built->train(live->is_training());
              copy_entries(state_entries(*built), state_entries(*live));
              output = drive(*live, input);
            })) {
          ++refused;
          continue;
        }
        ++applied;
        EXPECT_TRUE(identical(output, drive(*built, input)));
      }
    }
  }
  EXPECT_GT(applied, 500);
  EXPECT_GT(refused, 100);
  EXPECT_THAT(warnings.text(), Not(testing::HasSubstr("option_change")));
}

TEST(OneTruth, ARuleMayComeBeforeOrAfterTheOtherEdges) {
  for_each_seed(40, [](Seeded& draw) {
    const Description cells = {{"type", "LIF"}, {"shape", kWidth}, {"trace", {{"tau", 5}}}};
    std::vector<Description> edges;
    for (int64_t count = 2 + draw.below(4); count > 0; --count) {
      Description& edge = edges.emplace_back(random_connection(draw));
      edge["ends"] = {concat("p", draw.below(3)), concat("p", draw.below(3))};
    }
    Description rule = example_of(rule_types(), draw.pick({"STDP", "TripletSTDP", "MSTDPET"}));
    rule["connection"] = "c0";
    const Tensor input = torch::rand({20, 2, kWidth}) * 0.6;
    const auto learned = [&](size_t edges_before_rule) {
      torch::manual_seed(1);
      Network net;
      for (const char* name : {"p0", "p1", "p2"}) net->add(name, module_types().create(cells));
      std::shared_ptr<Rule> attached;
      for (size_t k = 0; k < edges.size(); ++k) {
        Description edge = edges[k];
        edge.erase("ends");
        net->connect(concat("c", k), edges[k]["ends"][0], edges[k]["ends"][1],
                     module_types().create(edge));
        if (k + 1 == edges_before_rule) attached = rule_types().create(rule, *net);
      }
      net->run({{"p0", input}, {"p1", input.flip(0)}, {"p2", input.flip(2)}}, {});
      return find_module(*net, "c0").parameters()[0];
    };
    EXPECT_TRUE(same(learned(1), learned(edges.size())));
    return true;
  });
}

}  // namespace
}  // namespace snn::test
