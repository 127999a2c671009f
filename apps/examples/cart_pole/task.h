// The cart and pole of Barto, Sutton and Anderson (1983), with the numbers of Gymnasium's
// CartPole-v1.
#pragma once

#include <array>
#include <cmath>

struct CartPole {
  static constexpr int kMostSteps = 500;
  static constexpr double kTrack = 2.4, kFallen = 0.20944;  // m either way; 12 degrees

  /// The cart's position (m) and speed, and the pole's angle (rad) and its rate.
  std::array<double, 4> state;

  /// Pushes the cart for 20 ms, by Euler's method. Returns whether the pole is still up.
  bool push(bool right) {
    constexpr double kGravity = 9.8, kMass = 1.1, kPoleMass = 0.1, kHalfLength = 0.5, kDt = 0.02;
    const auto [x, speed, angle, turn] = state;
    const double force = right ? 10 : -10, cos = std::cos(angle), sin = std::sin(angle);
    const double pull = (force + kPoleMass * kHalfLength * turn * turn * sin) / kMass;
    const double spin =
        (kGravity * sin - cos * pull) / (kHalfLength * (4.0 / 3 - kPoleMass * cos * cos / kMass));
    const double acceleration = pull - kPoleMass * kHalfLength * spin * cos / kMass;
    state = {x + kDt * speed, speed + kDt * acceleration, angle + kDt * turn, turn + kDt * spin};
    return std::abs(state[0]) <= kTrack && std::abs(state[2]) <= kFallen;
  }
};
