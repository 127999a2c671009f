#pragma once

#include "snn/core/network.h"

namespace snn {

struct SequentialOptions : ContainerOptions<SequentialOptions> {
  Option<std::vector<Description>> layers{this, "layers", std::vector<Description>(),
                                          "modules in order, each with an optional name"};
};

/// A network in which each member feeds the next. Members without a name are "0", "1", ...
///
///     Sequential net(Layer(Linear(784, 512), LIF(512)), Layer(Linear(512, 10), LI(10)));
class SequentialImpl : public NetworkImpl {
 public:
  using Options = SequentialOptions;

  explicit SequentialImpl(const SequentialOptions& options = {});

  template <std::convertible_to<Member>... Members>
  requires(sizeof...(Members) > 0) explicit SequentialImpl(Members&&... members) {
    (push_back(std::forward<Members>(members)), ...);
  }

  void push_back(Member member);
  void push_back(const std::string& name, Member member);
  size_t size() const { return entries().size(); }

  /// A chain of the same modules, not copies, up to and including the one named `last`.
  std::shared_ptr<SequentialImpl> up_to(const std::string& last) const;
  /// Likewise from the one named `first` on.
  std::shared_ptr<SequentialImpl> starting_at(const std::string& first) const;

  Description describe() const override;

 protected:
  std::shared_ptr<Module> blank() const override;

 private:
  size_t position_of(const std::string& name) const;
  std::shared_ptr<SequentialImpl> part_of_chain(size_t begin, size_t end) const;
};
TORCH_MODULE(Sequential);

}  // namespace snn
