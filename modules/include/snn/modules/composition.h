#pragma once

#include "snn/modules/layer.h"

namespace snn::detail {

/// Gives `copy`'s neurons a threshold offset wherever those of `original`, built alike, have one.
void match_homeostasis(Module& copy, const Module& original);

/// The description of a chain's members without what a composition's own options can say: its dt,
/// `exact`, and homeostasis that a rule has turned on. Null if it cannot describe them.
Description members_of(const SequentialImpl& chain);

/// A container whose members follow from its options. Those describe it until a member is added,
/// replaced or changed; then it is described as the `Sequential` that it is.
template <class Derived, class OptionsType, class Base>
class Composition : public Base {
 public:
  using Options = OptionsType;

  explicit Composition(OptionsType given)
      : Base(SequentialOptions().dt(given.dt())), options(std::move(given)) {
    options.validate();
  }

  Description describe() const override {
    // NOLINTNEXTLINE(bugprone-parent-virtual-call): a Layer would rename the members
    if (members_of(*this) != built_) return this->SequentialImpl::describe();
    auto description = describe_type(typeid(Derived), options);
    if (this->dt() != 1) description["dt"] = this->dt();
    if constexpr (std::derived_from<Base, LayerImpl>) {  // a rule may have turned this on since
      description["lif"]["homeostatic"] = this->neuron()->threshold_offset.defined();
    }
    return description;
  }

  const OptionsType options;

 protected:
  /// Ends the constructor.
  void seal() { built_ = members_of(*this); }

  std::shared_ptr<Module> blank() const override {
    auto copy = std::make_shared<Derived>(options);
    if (members_of(*this) != built_) return this->copy_into(copy);
    match_homeostasis(*copy, *this);
    return copy;
  }

 private:
  Description built_;
};

}  // namespace snn::detail
