// Balances a pole from the task's own reward, 1 for every step. Place cells drive two motor
// neurons, the actor, and a critic that learns how much reward is still to come. Both learn by one
// local three-factor rule: presynaptic spike x postsynaptic spike x the critic's error. Usage:
// example_cart_pole [SEED] [EPISODES]
#include <snn/snn.h>

#include <iostream>

#include "cart_pole/task.h"

namespace {

constexpr int64_t kGrids = 8, kSide = 4, kCells = kGrids * kSide * kSide * kSide * kSide;
constexpr double kDiscount = 0.99;

// Grids lie over the states, each shifted a little. In each, the cell that the state is in fires.
torch::Tensor place_cells(const CartPole& task) {
  constexpr std::array kReach = {CartPole::kTrack, 2.0, CartPole::kFallen, 1.5};
  torch::Tensor spikes = torch::zeros({1, kCells});
  for (int64_t grid = 0; grid < kGrids; ++grid) {
    int64_t cell = grid;
    for (int64_t axis = 0; axis < 4; ++axis) {
      const double shift = static_cast<double>(grid * (2 * axis + 1) % kGrids) / kGrids;
      const double place = (task.state[axis] / kReach[axis] + 1) / 2 * (kSide - 1) + shift;
      cell = cell * kSide + std::clamp<int64_t>(std::floor(place), 0, kSide - 1);
    }
    spikes.data_ptr<float>()[cell] = 1;
  }
  return spikes;
}

// An eligibility trace of the steps in which both ends of a synapse fired.
snn::MSTDPETOptions three_factors(const char* connection, double lr) {
  return snn::MSTDPETOptions()
      .connection(connection)
      .lr(lr / kGrids)
      .a_minus(0)
      .decay(0.8)
      .pre_trace(snn::TraceOptions().decay(0));
}

}  // namespace

int main(int argc, char** argv) {
  torch::manual_seed(argc > 1 ? std::stoi(argv[1]) : 0);
  const int episodes = argc > 2 ? std::stoi(argv[2]) : 400;

  // In every step the critic's neuron fires, and so does the motor neuron with the larger input.
  // The critic starts by expecting the pole never to fall.
  const auto tonic = [](int64_t size) { return snn::LIFOptions(size).decay(0.0).threshold(-1e9); };
  snn::Linear actor(snn::LinearOptions(kCells, 2).bias(false).weight(0.0));
  snn::Linear critic(
      snn::LinearOptions(kCells, 1).bias(false).weight(1 / (1 - kDiscount) / kGrids));
  snn::Network net(snn::NetworkOptions().input("place").output("motor"));
  net->add("place", snn::Input(kCells));
  net->add("motor", snn::LIF(tonic(2).winner_take_all(true)));
  net->add("value", snn::LIF(tonic(1)));
  net->add("noise", snn::CurrentSource(snn::CurrentSourceOptions(2).amplitude(0.0).noise(1)));
  net->link("noise", "motor");
  net->connect("actor", "place", "motor", actor);
  net->connect("critic", "place", "value", critic);
  snn::MSTDPET acting(net, three_factors("actor", 0.1)), judging(net, three_factors("critic", 0.1));
  const auto value_of = [&](const torch::Tensor& spikes) {
    return critic->weight[0].dot(spikes[0]).item<double>();
  };

  const auto mean_steps = [&](int count) {
    int steps = 0;
    for (int episode = 0; episode < count; ++episode) {
      CartPole task{};
      for (double& x : task.state) x = 0.1 * torch::rand({}).item<double>() - 0.05;
      net->reset_state();
      torch::Tensor now = place_cells(task);
      bool up = true;
      for (int t = 0; up && t < CartPole::kMostSteps; ++t, ++steps) {
        up = task.push(net->forward(now)[0][1].item<float>() > 0);
        const torch::Tensor next = place_cells(task);
        const double error = 1 + (up ? kDiscount * value_of(next) : 0) - value_of(now);
        acting.reward(error);
        judging.reward(error);
        now = next;
      }
    }
    return static_cast<double>(steps) / count;
  };

  for (int done = 0; done < episodes; done += 50)
    std::cout << "episodes from " << done << ": " << mean_steps(std::min(50, episodes - done))
              << '\n';
  net->eval();  // which ends the learning
  const double result = mean_steps(100);
  std::cout << "test: the pole stays up for " << result << " of 500 steps\n";
  return result >= 475 ? 0 : 1;
}
