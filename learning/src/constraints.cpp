#include "constraints.h"

#include <mutex>

#include "internals.h"

namespace snn {
namespace {

struct WeightRegistration {
  WeightRegistration(Module& module, Tensor parameter, std::function<void()> clipper);
  WeightRegistration(const WeightRegistration&) = delete;
  WeightRegistration& operator=(const WeightRegistration&) = delete;
  ~WeightRegistration();

  const ConnectionLayerImpl* connection;     // null unless the parameter is its weight
  std::shared_ptr<torch::nn::Module> owner;  // null for a module on the stack
  Tensor weight;
  std::function<void()> clip;
};

struct WeightTable {
  std::mutex mutex;
  std::unordered_map<const void*, std::vector<const WeightRegistration*>> by_tensor;
};

// Never destroyed, since a rule with static lifetime may outlast it otherwise.
WeightTable& weight_table() {
  static auto* const table = new WeightTable;
  return *table;
}

WeightRegistration::WeightRegistration(Module& module, Tensor parameter,
                                       std::function<void()> clipper)
    : connection(module.as<ConnectionLayerImpl>()),
      owner(module.weak_from_this().lock()),
      weight(std::move(parameter)),
      clip(std::move(clipper)) {
  if (connection && !connection->weight.is_same(weight)) connection = nullptr;
  const std::scoped_lock lock(weight_table().mutex);
  weight_table().by_tensor[weight.unsafeGetTensorImpl()].push_back(this);
}

WeightRegistration::~WeightRegistration() {
  const std::scoped_lock lock(weight_table().mutex);
  const auto found = weight_table().by_tensor.find(weight.unsafeGetTensorImpl());
  std::erase(found->second, this);
  if (found->second.empty()) weight_table().by_tensor.erase(found);
}

std::vector<const WeightRegistration*> registrations_of(const Tensor& parameter) {
  const std::scoped_lock lock(weight_table().mutex);
  const auto found = weight_table().by_tensor.find(parameter.unsafeGetTensorImpl());
  if (found == weight_table().by_tensor.end()) return {};
  return found->second;
}

}  // namespace

std::shared_ptr<void> register_weight(ConnectionLayerImpl& connection, std::function<void()> clip) {
  return std::make_shared<WeightRegistration>(connection, connection.weight, std::move(clip));
}

std::vector<std::shared_ptr<void>> register_weights(torch::nn::Module& network) {
  std::vector<std::shared_ptr<void>> registered;
  for_each_spiking(network, [&](Module& module) {
    if (auto* connection = module.as<ConnectionLayerImpl>()) {
      registered.push_back(register_weight(*connection));
    }
    for (const auto& item : module.named_parameters(false)) {
      if (item.key() == "weight" || item.key() == "bias") continue;
      registered.push_back(std::make_shared<WeightRegistration>(module, item.value(), [&module] {
        if (!weights_are_perturbed) Internals::project_parameters(module);
      }));
    }
  });
  return registered;
}

const ConnectionLayerImpl* connection_of(const Tensor& parameter) {
  const auto registrations = registrations_of(parameter);
  return registrations.empty() ? nullptr : registrations[0]->connection;
}

void apply_mask(const Tensor& parameter, const Tensor& values) {
  const ConnectionLayerImpl* connection = connection_of(parameter);
  if (connection && connection->mask.defined()) values.mul_(connection->mask);
}

void constrain(const Tensor& parameter) {
  for (const WeightRegistration* registration : registrations_of(parameter)) {
    if (registration->clip) registration->clip();
  }
  apply_mask(parameter, parameter);
}

void clip_weights(const Tensor& weight, const Tensor& selected, std::optional<double> low,
                  std::optional<double> high) {
  if (!low && !high) return;
  const torch::NoGradGuard no_autograd;  // under the bridge, weights require a gradient
  if (selected.defined()) {
    weight.copy_(at::where(selected.to(at::kBool), weight.clamp(low, high), weight));
  } else {
    weight.clamp_(low, high);
  }
}

}  // namespace snn
