#include "experiment/downscaling.h"

#include <numbers>

#include "distributions.h"
#include "snn/modules/psc_lif.h"

namespace snn {
namespace {

double number_at(const Description& member, const char* key, std::optional<double> fallback = {}) {
  const Description value = member.value(key, encode(fallback));
  if (!value.is_number())
    throw OptionError({key}, "must be one number, for the network to be scaled");
  return value;
}

void scale_count(Description& count, double factor) {
  count = std::llround(count.get<double>() * factor);
}

// Multiplies one weight or a distribution of them, and returns the mean that it had.
double scale_weight(Description& member, double factor) {
  if (!member.value("weight", Description()).is_object()) {
    const double weight =
        number_at(member, "weight", member["type"] == "Sparse" ? std::nullopt : std::optional(1.0));
    member["weight"] = weight * factor;
    return weight;
  }
  auto drawn = within("weight", [&] { return decode_distribution(member["weight"]); });
  constexpr uint32_t kStep = 1 << 16;
  const detail::Quantiles quantile(drawn);
  double sum = 0;
  for (uint32_t k = 0; k < kStep; ++k) sum += quantile(k * kStep + kStep / 2);
  drawn.mean = drawn.type == "lognormal" ? drawn.mean + std::log(factor) : drawn.mean * factor;
  if (drawn.type == "normal") drawn.std *= factor;
  drawn.low *= factor;
  drawn.high *= factor;
  member["weight"] = encode_distribution(drawn);
  return sum / kStep;
}

// What a spike of weight 1 brings to a population, in pA ms.
double charge_of_spike(const Description& cells, const std::string& port) {
  const Description defaults = PscLIFOptions().describe();
  const auto option = [&](const char* key) {
    return number_at(cells, key, defaults[key].get<double>());
  };
  const Description synapse = cells.value("synapse", defaults["synapse"]);
  if (port == "current") throw OptionError({"port"}, "spikes at this port cannot be scaled");
  if (synapse == "delta") return option("capacitance");
  return option(port == "inhibitory" ? "inhibitory_tau" : "excitatory_tau") *
         (synapse == "alpha" ? std::numbers::e : 1);
}

class Downscaler {
 public:
  Downscaler(const Description& full, double scale, const Description& rates)
      : full_(&full), rates_(&rates), scale_(scale) {}

  void scale_member(Description& member) {
    const Description type = member.value("type", Description());
    if (type == "PscLIF") {
      member["shape"] = std::max<int64_t>(std::llround(number_at(member, "shape") * scale_), 1);
    } else if (type == "PoissonInput") {
      if (number_at(member, "start", 0) != 0 || !member.value("stop", Description()).is_null())
        throw OptionError({},
                          "a constant current cannot make up for an input that starts or stops; "
                          "leave scale at 1");
      const double rate = number_at(member, "rate");
      member["rate"] = rate * scale_;
      member.erase("neurons");
      scale_input(member, rate);
    } else if (type == "Sparse") {
      scale_connection(member);
    } else if (type != "SpikeMonitor" && type != "StateMonitor" && type != "RateMonitor") {
      throw OptionError(
          {}, "only PscLIF, Sparse, PoissonInput and monitors can be scaled; leave scale at 1");
    }
  }

  /// What each population lacks of its mean input, in pA.
  std::map<std::string, double> currents;

 private:
  const Description& end_of(const Description& member, const char* key) const {
    const Description name = member.value(key, Description());
    if (!name.is_string() || !full_->contains(name))
      throw OptionError({key}, "must name a population");
    return (*full_)[name.get<std::string>()];
  }

  void scale_connection(Description& member) {
    double sources = number_at(end_of(member, "from"), "shape"), degree = 0;
    const double targets = number_at(end_of(member, "to"), "shape");
    const std::string from = member["from"];
    if (!rates_->contains(from) || !(*rates_)[from].is_number())
      throw OptionError({"from"}, concat("give the rate of '", from, "' in full_scale_rates_hz"));
    if (member.contains("short_term") || member.contains("synapses"))
      throw OptionError(
          {}, "listed synapses and short-term plasticity cannot be scaled; leave scale at 1");
    if (member.contains("source_range")) {
      Shape range;
      within("source_range", [&] { decode(member["source_range"], range); });
      if (range.size() == 2) sources = static_cast<double>(range[1] - range[0]);
      member["source_range"] = encode(range);
      for (Description& bound : member["source_range"]) scale_count(bound, scale_);
    }
    if (member.contains("total")) {
      degree = number_at(member, "total") / targets;
      scale_count(member["total"], scale_ * scale_);
    } else if (member.contains("in_degree")) {
      degree = number_at(member, "in_degree");
      scale_count(member["in_degree"], scale_);
      if (std::abs(number_at(member, "in_degree") - degree * scale_) > 0.1 * degree * scale_) {
        throw OptionError({"in_degree"},
                          concat("would be ", degree * scale_, ", which is far from a whole ",
                                 "number; give a probability, or choose another scale"));
      }
    } else {
      degree = number_at(member, "probability") * sources;
    }
    member.erase("in_features");
    member.erase("out_features");
    scale_input(member, degree * (*rates_)[from].get<double>());
  }

  // `hertz` is the rate of all that it brings to one neuron at full scale.
  void scale_input(Description& member, double hertz) {
    const double root = std::sqrt(scale_), weight = scale_weight(member, 1 / root);
    const Description port = member.value("port", Description());
    const double charge =
        charge_of_spike(end_of(member, "to"), port.is_string() ? port.get<std::string>() : "");
    currents[member["to"]] += (1 - root) * weight * charge * hertz / 1000;
  }

  const Description *full_, *rates_;
  double scale_;
};

}  // namespace

Description downscaled(Description network, double scale, const Description& rates) {
  if (scale == 1) return network;
  if (!network.contains("modules") || !network["modules"].is_object())
    throw OptionError({}, "only a Network can be scaled; leave scale at 1");
  Description& members = network["modules"];
  const Description full = members;
  Downscaler scaler(full, scale, rates);
  within("modules", [&] {
    for (auto& item : members.items()) {
      if (item.value().is_object()) within(item.key(), [&] { scaler.scale_member(item.value()); });
    }
    for (const auto& added : scaler.currents) {
      Description& cells = members[added.first];
      cells["current"] =
          added.second + within(added.first, [&] { return number_at(cells, "current", 0); });
    }
  });
  return network;
}

}  // namespace snn
