#include "spaic/spaic_tables.h"

#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "files/text.h"

namespace snn::spaic {
namespace {

Description scaled(const Description& value, double factor) {
  if (factor == 1) return value;
  Values values;
  decode(value, values);
  return encode(Values(values.tensor() * factor + 0.0));  // never -0
}

double factor_of(const Parameter& parameter, double dt) {
  return parameter.factor / (parameter.per_step ? dt : 1);
}

using NamePair = std::pair<std::string, std::string>;

/// Pairs of SPAIC's name and ours.
std::vector<NamePair> variables_of(const std::string& type) {
  static const std::map<std::string, std::vector<NamePair>> own = {
      {"CubaLIF", {{"I", "i"}}},
      {"CLIF", {{"M", "m"}, {"S", "s"}, {"E", "e"}, {"Vth1[stay]", "a"}}},
      {"DiehlCookLIF", {{"theta[stay]", "theta"}}},
      {"Izhikevich", {{"U", "u"}}},
      {"AdEx", {{"U", "w"}}},
      {"GLIF", {{"I1", "i1"}, {"I2", "i2"}, {"Theta_s", "theta_s"}, {"Theta_v", "theta_v"}}},
      {"HodgkinHuxley", {{"m", "m"}, {"n", "n"}, {"h", "h"}}}};
  std::vector<NamePair> names = own.contains(type) ? own.at(type) : std::vector<NamePair>();
  names.insert(names.end(), {{"V", "v"}, {"O", "output"}});
  return names;
}

}  // namespace

// clang-format off
const std::vector<Kind>& neuron_kinds() {
  static const Parameter threshold{"v_th", "threshold", 1};
  static const std::vector<Parameter> clif = {
      {"tau_p", "slow_tau", 12}, {"tau_q", "fast_tau", 8}, {"tau_m", "tau", 20}, threshold};
  static const std::vector<Kind> kinds = {
      {{"if", "ifsoftreset"}, "IF", {threshold, {"ConstantDecay", "current", 0, -1}}},
      {{"lif"}, "LIF", {{"tau_m", "tau", 8}, threshold}},
      {{"lifm"}, "CubaLIF", {{"tau_m", "tau", 10}, {"tau_p", "synapse_tau", 1}, threshold},
       {{"detach_reset", false}}},
      {{"clif"}, "CLIF", clif, {{"detach_reset", false}}},
      {{"aclif"}, "CLIF",
       {clif[0], clif[1], clif[2], threshold, {"tau_a", "adaptation_tau", 2000},
        {"beta_adaptive", "adaptation", 0.1}},
       {{"detach_reset", false}}},
      {{"constantcurrentlif"}, "LateLIF", {{"tau_m", "tau", 20}, threshold},
       {{"detach_reset", false}}},
      {{"lifstdp_ex"}, "DiehlCookLIF",
       {{"v_th", "threshold", -52}, {"v_rest", "v_rest", -65}, {"v_reset", "v_reset", -60},
        {"decay_v", "decay", std::exp(-0.01)}, {"decay_th", "theta_decay", std::exp(-1e-7)},
        {"th_inc", "theta_gain", 0.05}},
       {{"v_init", -65.0}, {"detach_reset", false}}},
      {{"lifstdp_ih"}, "LIF",
       {{"v_th", "threshold", -40}, {"v_rest", "v_rest", -60}, {"v_reset", "v_reset", -45},
        {"decay_v", "decay", std::exp(-0.1)}},
       {{"v_init", -60.0}, {"detach_reset", false}}},
      {{"izh"}, "Izhikevich",
       {{"a", "a", 0.02, 1, true}, {"b", "b", 0.2}, {"Vreset", "c", -65}, {"d", "d", 8},
        {"v_th", "threshold", 30}},
       {{"v_init", -65.0}, {"u_init", 1.0}}},
      {{"aeif", "adex"}, "AdEx",
       {{"C", "capacitance", 281}, {"gL", "g_leak", 30}, {"EL", "v_rest", -70.6},
        {"v_th", "v_t", -50.4}, {"delta_t", "slope", 2}, {"tau_w", "tau_w", 144}, {"a", "a", 4},
        {"b", "b", 0.0805}, {"Vspk", "threshold", 20}},
       {{"v_init", -70.6}}},
      {{"glif"}, "GLIF",
       {{"C", "capacitance", 60}, {"R", "resistance", 2}, {"E_L", "v_rest", 0},
        {"Theta_inf", "threshold", 1}, {"k_1", "k1", 0.8}, {"k_2", "k2", 0.6}, {"b_s", "b_s", 0.02},
        {"a_v", "a_v", 0.12}, {"b_v", "b_v", 0.3}, {"f_v", "f_v", 0.1}, {"delta_v", "delta_v", 0.05},
        {"delta_Theta_s", "delta_theta", 0.2}, {"f1", "f1", 1}, {"f2", "f2", 1},
        {"delta_I1", "delta_i1", 0.1}, {"delta_I2", "delta_i2", 0.1}},
       {{"v_init", 0.0}}},
      {{"hh"}, "HodgkinHuxley",
       {{"g_NA", "g_na", 120}, {"g_K", "g_k", 36}, {"g_L", "g_leak", 0.3}, {"E_NA", "e_na", 120},
        {"E_K", "e_k", -12}, {"E_L", "e_leak", 10.6}, threshold, {"V", "v_init", 0},
        {"m", "m_init", 0.5}, {"n", "n_init", 0.5}, {"h", "h_init", 0.06}},
       Description::object(), {},
       {"Vreset", "alpha_m1", "alpha_m2", "alpha_m3", "beta_m1", "beta_m2", "beta_m3",
        "alpha_n1", "alpha_n2", "alpha_n3", "beta_n1", "beta_n2", "beta_n3",
        "alpha_h1", "alpha_h2", "alpha_h3", "beta_h1", "beta_h2", "beta_h3"}},
  };
  return kinds;
}

const std::vector<Kind>& learner_kinds() {
  static const double decay = std::exp(-1.0 / 20);
  static const Parameter gain{"Apost", "potentiation", 0.01}, loss{"Apre", "depression", 1e-4};
  static const std::vector<Parameter> rewarded = {
      {"lr", "lr", 0.1}, {"tau_plus", "pre_tau", 20}, {"tau_minus", "post_tau", 20},
      {"A_plus", "a_plus", 1}, {"A_minus", "a_minus", -1}};
  static const std::vector<Kind> kinds = {
      {{"full_online_STDP"}, "OnlineSTDP",
       {gain, loss, {"trace_decay", "pre_decay", decay}, {"trace_decay", "post_decay", decay}},
       {{"nearest", false}}, {"lr"}},
      {{"nearest_online_STDP"}, "OnlineSTDP",
       {gain, loss, {"trace_pre", "pre_decay", decay}, {"trace_post", "post_decay", decay}},
       {{"nearest", true}, {"normalize_from", 0}}, {"lr"}, {"spike"}},
      {{"RSTDP"}, "OnlineRSTDP", rewarded},
      {{"RSTDPET"}, "OnlineRSTDP",
       {rewarded[0], rewarded[1], rewarded[2], rewarded[3], rewarded[4],
        {"tau_e", "eligibility_scale", 25}, {"tau_e_trace", "eligibility_tau", 25}}},
  };
  return kinds;
}
// clang-format on

const Kind& find_kind(const std::vector<Kind>& kinds, const std::string& name, const char* what) {
  std::vector<std::string> known;
  for (const Kind& kind : kinds) {
    for (const std::string& candidate : kind.names) {
      if (lower_case(candidate) == lower_case(name)) return kind;
      known.push_back(candidate);
    }
  }
  throw FileError("unsupported ", what, " '", name, "'", suggest(name, known));
}

Description to_ours(const Kind& kind, const Description& theirs, double dt) {
  Description ours = {{"type", kind.type}};
  for (const Parameter& p : kind.parameters) {
    within(p.theirs, [&] {
      ours[p.ours] = scaled(theirs.value(p.theirs, Description(p.fallback)), factor_of(p, dt));
    });
  }
  ours.update(kind.fixed);
  return ours;
}

Description to_theirs(const Kind& kind, const Description& ours, double dt) {
  if (ours["type"] != kind.type) return nullptr;
  for (const auto& item : kind.fixed.items()) {
    const bool matters = item.key() != "detach_reset";
    if (matters && ours.value(item.key(), Description()) != item.value()) return nullptr;
  }
  Description theirs = Description::object();
  for (const Parameter& p : kind.parameters) {
    if (!ours.contains(p.ours)) return nullptr;
    const Description value = scaled(ours[p.ours], 1 / factor_of(p, dt));
    if (theirs.value(p.theirs, value) != value) return nullptr;
    theirs[p.theirs] = value;
  }
  return theirs;
}

const std::map<std::string, std::string>& neuron_tensors() {
  static const std::map<std::string, std::string> names = {
      {"v0", "{V0}"}, {"a_start", "{Vth1[stay]}"}, {"theta_start", "{theta[stay]}"}};
  return names;
}

std::string state_named(const std::string& theirs, const std::string& type) {
  const auto names = variables_of(type);
  const auto found = std::ranges::find(names, theirs, &NamePair::first);
  if (found == names.end()) throw FileError("unsupported variable '", theirs, "' of ", type);
  return found->second;
}

std::string variable_named(const std::string& ours, const std::string& type) {
  const auto names = variables_of(type);
  const auto found = std::ranges::find(names, ours, &NamePair::second);
  return found == names.end() ? "" : found->first;
}

std::string member_path(std::string_view id) {
  constexpr size_t kTag = std::string_view("<net>").size();
  std::string path;
  const size_t root = id.find("<net>");
  if (root == std::string_view::npos) return std::string(id);
  for (id.remove_prefix(root + kTag); id.starts_with('_');) {
    const size_t tag = id.find('<');
    if (tag == std::string_view::npos || id.size() < tag + kTag) break;
    path += id.substr(1, tag - 1);
    if (id.substr(tag, kTag) == "<asb>") path += '.';
    if (id.substr(tag, kTag) == "<prj>") path += '_';
    id.remove_prefix(tag + kTag);
  }
  return path;
}

std::pair<std::string, std::string> split_key(const std::string& key) {
  const size_t variable = key.rfind(":{");
  if (variable == std::string::npos) return {"", key};
  return {member_path(key.substr(0, key.find(':'))), key.substr(variable + 1)};
}

// A delay of 0 wraps round SPAIC's queue, which links from one source share.
Tensor delay_steps(const Tensor& delay_ms, double dt, int64_t longest, int64_t shared_longest) {
  const Tensor steps = (delay_ms.to(torch::kFloat).clamp(0, static_cast<double>(longest) * dt) / dt)
                           .to(torch::kInt64);
  return 1 + torch::where(steps == 0, shared_longest, steps);
}

}  // namespace snn::spaic
