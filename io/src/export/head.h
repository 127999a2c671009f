#pragma once

#include "export/modules.h"
#include "snn/io/export.h"

namespace snn::c {

/// The part of an exported model that goes on learning. What it changes is in the struct
/// `model_learned`, whose fields all take 4 bytes a value, so that its bytes can be read back.
class Head {
 public:
  struct Field {
    std::string name;
    /// A view of the model's own tensor, in the order of the struct; or a copy, for `write_back`.
    Tensor values;
    std::function<void(const Tensor&)> write_back = {};
  };
  /// The flow into the module at a path, and the flow out of it.
  using Flows = std::function<std::pair<Flow, Flow>(const std::string& path)>;

  /// The head of the model's one rule that can be exported.
  static std::unique_ptr<Head> of(const Model& model);
  virtual ~Head() = default;

  /// For each module that learns, by its path.
  const std::map<std::string, LearnedArrays>& arrays() const { return arrays_; }
  const std::vector<Field>& fields() const { return fields_; }
  int64_t classes() const { return classes_; }
  int64_t neurons_per_class() const { return neurons_per_class_; }
  /// In words, for the header.
  virtual std::string summary() const = 0;
  /// Adds the rule, after the stages of the network.
  virtual void write(Program& program, const Flows& flows, const ExportOptions& options) const = 0;

 protected:
  /// These return the C of the array.
  std::string add_field(const std::string& name, const Tensor& values,
                        std::function<void(const Tensor&)> write_back = {});
  std::string add_state_of(Rule& rule, const std::string& name, const Shape& sizes,
                           torch::Dtype dtype);
  std::string learn_tensor(const std::string& path, const std::string& name, const Tensor& values);
  /// For a rule that learns from whole samples: adds `body` to the reset, where the array `x` has
  /// the mean of `input` over the sample, or its `last` step, and `label` its class.
  static void learn_from_sample(Program& program, const Flow& input, bool last,
                                const std::string& body);

  int64_t classes_ = 0, neurons_per_class_ = 1;

 private:
  std::map<std::string, LearnedArrays> arrays_;
  std::vector<Field> fields_;
};

/// The first words of `model_learned`.
struct LearnedHeader {
  static constexpr uint32_t kMagic = 0x314C4E53;  // "SNL1"
  uint32_t magic, fingerprint, classes;
};

/// Tells one trained network from another.
uint32_t fingerprint_of(const Module& network);

}  // namespace snn::c
