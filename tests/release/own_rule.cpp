// A rule of one's own: the inhibitory plasticity of Vogels et al. (2011), which tunes inhibition
// until a neuron fires at a target rate. Weights are negative, so the changes are too.
#include <snn/snn.h>

#include <iostream>

struct BalanceOptions : snn::LocalRuleOptions<BalanceOptions> {
  Option<double> lr{this, "lr", 1e-3, "learning rate", snn::above(0)};
  Option<double> rate{this, "rate", 10, "target, Hz", snn::above(0)};
};

// w -= lr (x s + a (y - 2 rate tau)), with traces x and y of tau = 20 ms
struct Balance : snn::LocalRuleOf<Balance, BalanceOptions> {
  using LocalRuleOf::LocalRuleOf;
  void update() override {
    snn::Signal excess(post_trace()->value.unsqueeze(0) - 0.04 * options.rate(), placement());
    on_pre(pre_spikes(), excess, -options.lr());
    on_post(pre_trace()->signal(), post_spikes(), -options.lr());
  }
};
SNN_REGISTER(snn::rule_types(), Balance, "Balance", "tunes inhibition to a target rate");

int main() {
  snn::Layer layer(snn::Linear(snn::LinearOptions(100, 10).bias(false).weight(0.0)),
                   snn::LIF(snn::LIFOptions(10).tau(20.0).current(0.2)));
  snn::Sequential net(snn::PoissonSource(snn::PoissonSourceOptions(100).rate(20.0)), layer);
  const Balance rule(layer, BalanceOptions().w_max(0));
  for (int second = 0; second < 20; second += 5) {
    std::cout << "from " << second << " s: " << net->run(5000).mean().item<float>() * 1000
              << " Hz\n";
  }
}
