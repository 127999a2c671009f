// Goes through a network's plan, and writes the folder.
#include <torch/utils.h>

#include "checkpoint/checkpoint_file.h"
#include "experiment/run.h"
#include "export/connections.h"
#include "export/exporting.h"
#include "export/source_files.h"
#include "files/files.h"
#include "files/staged_files.h"
#include "forward_only/perturbation.h"
#include "plan.h"
#include "snn/modules/decoders.h"
#include "snn/modules/fold.h"
#include "snn/modules/growth.h"

namespace snn {
namespace {

namespace fs = std::filesystem;
using c::Flow;

constexpr std::array kExportedFiles = {"model.h", "model.c", "main.c"};

// The first line lets a later export tell its own files from those that somebody has edited.
std::string stamp_of(std::string_view text) {
  return concat("/* Written by snn export; checksum ", std::hex, checksum(text), ". */\n");
}

bool is_unedited_export(const fs::path& file) {
  if (!std::ranges::count(kExportedFiles, file.filename()) || !fs::is_regular_file(file))
    return false;
  const Bytes content = FileStore().open(file);
  const std::string_view text = content.view();
  return text.starts_with(stamp_of(text.substr(text.find('\n') + 1)));
}

std::shared_ptr<Module> folded_in_float32(const Module& network) {
  if (const auto weight = non_finite_weight(network))
    throw Error("'", *weight,
                "' is NaN or infinite, so the network cannot be exported; train it again");
  const auto copy = std::dynamic_pointer_cast<Module>(network.clone(at::kCPU));
  copy->to(at::kFloat);
  auto folded = fold(*copy);
  if (const auto weight = non_finite_weight(*folded))
    throw Error("'", *weight,
                "' is NaN or infinite once the norms are folded; check their variances");
  return folded;
}

/// Writes the stages that the output depends on, in the order of a step.
class NetworkWriter {
 public:
  NetworkWriter(c::Program& program, Module& network, const Shape& input, bool int8,
                const c::Head* head)
      : program_(program),
        plan_(Graph::resolved(network), {{"", Tensor()}}),
        stages_(plan_.stages()),
        int8_(int8),
        head_(head),
        readers_(stages_.size()),
        flows_(stages_.size()),
        voltages_(stages_.size()) {
    input_ = {input, c::Layout::usual(input), c::Kind::reals,
              program.scratch("input_frame", "float", input.numel())};
    count_readers(plan_.output(""));
    for (size_t at = 0; at < stages_.size(); ++at) {
      if (readers_[at] == 0) continue;
      flows_[at] = stages_[at].module ? write(at) : input_;
      if (readers_[at] > 1) flows_[at] = program.stored(flows_[at]);
    }
    for (auto& [writer, source] : recurrent_) writer->send(flows_[source]);
  }

  const Flow& input() const { return input_; }
  Flow output() { return in_order(flows_[plan_.output("")]); }
  std::pair<Flow, Flow> flows_of(const std::string& path) {
    const size_t at = plan_.output(path);
    if (readers_[at] == 0)
      throw Error("'", path,
                  "' learns, but the output does not depend on it; cut the network there");
    return {learning_inputs_[at], in_order(flows_[at])};
  }

 private:
  void count_readers(size_t output) {
    for (std::vector<size_t> open = {output}; !open.empty();) {
      const size_t at = open.back();
      open.pop_back();
      if (at == Plan::kNone || readers_[at]++ > 0) continue;
      open.insert(open.end(), stages_[at].sources.begin(), stages_[at].sources.end());
    }
  }

  Flow in_order(const Flow& flow) {
    return program_.stored(program_.laid_out(flow, c::Layout::flat(flow.shape)));
  }

  Flow write(size_t at) {
    const Plan::Stage& stage = stages_[at];
    const Module& module = *stage.module;
    const std::string name = program_.name_for(stage.path);
    c::Inputs inputs;
    for (const size_t source : stage.sources)
      inputs.push_back(source < at ? std::optional(flows_[source]) : std::nullopt);
    if (stage.inserted) return c::write_sum(program_, name, inputs);
    const bool learns = head_ && head_->arrays().contains(stage.path);
    const c::LearnedArrays learned = learns ? head_->arrays().at(stage.path) : c::LearnedArrays();
    if (const auto* cells = module.as<NeuronImpl>())
      return c::write_neurons(program_, name, *cells, inputs, learned, voltages_[at]);
    const auto* link = module.as<ConnectionLayerImpl>();
    if (!link) {
      const Flow flow = c::write_layer(program_, name, module, inputs);
      const bool reads_voltage =
          module.as<LastVoltageDecoderImpl>() && stage.watched != Plan::kNone;
      return reads_voltage ? voltages_[stage.watched] : flow;
    }

    const Module* source = stages_[stage.sources[0]].module;
    const bool fires = source && source->as<NeuronImpl>() && source->spiking();
    auto writer = std::make_unique<c::ConnectionWriter>(program_, name, *link,
                                                        inputs[0] ? inputs[0]->kind
                                                        : fires   ? c::Kind::spikes
                                                                  : c::Kind::reals,
                                                        int8_, learned);
    if (learns) inputs[0] = learning_inputs_[at] = in_order(*inputs[0]);
    if (!stage.recurrent) writer->send(*inputs[0]);
    const Flow flow = writer->receive();
    if (stage.recurrent) recurrent_.emplace_back(std::move(writer), stage.sources[0]);
    return flow;
  }

  c::Program& program_;
  Plan plan_;
  const std::vector<Plan::Stage>& stages_;
  bool int8_;
  const c::Head* head_;
  Flow input_;
  std::vector<size_t> readers_;  // by stage, as are the next three
  std::vector<Flow> flows_, voltages_;
  std::map<size_t, Flow> learning_inputs_;
  std::vector<std::pair<std::unique_ptr<c::ConnectionWriter>, size_t>>
      recurrent_;  // with their sources
};

// A copy of a model with its rules, on the CPU, whose head has grown by the spare classes.
Model copy_to_grow(const Model& model, int64_t spare_classes) {
  Model copy = rebuild_model(model.checkpoint().contents(), "the model");
  if (copy.network->placement().dtype != at::kFloat)
    throw Error(
        "a head learns in float32 on the device; convert the model with to(torch::kFloat32)");
  // A schedule may have ended at 0, and the device has none.
  if (const auto sgd = std::dynamic_pointer_cast<SGD>(copy.optimizer); sgd && copy.schedule)
    sgd->set_lr(sgd->options.lr());
  copy.network->reset_state();
  add_classes(*copy.network, spare_classes, c::Head::of(copy)->neurons_per_class());
  return copy;
}

// A norm that was folded into a weight would be lost when that weight is read back.
void expect_head_unfolded(const c::Head& head, Module& original, Module& folded) {
  for (const auto& [path, arrays] : head.arrays()) {
    const auto* link = find_module(original, path).as<ConnectionLayerImpl>();
    if (!link || link->weight.equal(find_module(folded, path).as<ConnectionLayerImpl>()->weight))
      continue;
    throw Error(
        link->label(),
        " learns, and a norm follows it; make that the neurons' option norm, or leave it out");
  }
}

}  // namespace

void expect_export_folder(const fs::path& folder) {
  if (folder.empty()) throw Error("an export needs a folder; give --out DIR");
  if (!fs::exists(folder)) return;
  if (!fs::is_directory(folder)) throw FileError(folder.string(), ": is a file; name a folder");
  for (const fs::path& file : list_folder(folder)) {
    if (is_unedited_export(file)) continue;
    throw FileError(folder.string(), ": holds '", file.filename().string(),
                    "', which is not as snn ",
                    "export wrote it; move that away, or name another folder");
  }
}

std::shared_ptr<Module> as_exported(const Model& model, const ExportOptions& options) {
  const torch::NoGradGuard no_autograd;
  auto network = folded_in_float32(*model.network);
  if (options.weights() != "int8") return network;
  const auto head = options.learn() ? c::Head::of(model) : nullptr;
  for (const auto& [path, module] : spiking_modules(*network)) {
    const auto* link = module->as<ConnectionLayerImpl>();
    if (link && !(head && head->arrays().contains(path)))
      link->weight.set_data(c::in_8_bits(*link).rounded);
  }
  return network;
}

Description export_with_notes(const Model& given, const fs::path& folder,
                              const ExportOptions& options, const ExportNotes& notes) {
  options.validate();
  if (options.spare_classes() > 0 && !options.learn())
    throw OptionError({"spare_classes"}, "can be learned only with the option learn");
  expect_export_folder(folder);
  const torch::NoGradGuard no_autograd;
  const Model model = options.learn() ? copy_to_grow(given, options.spare_classes()) : given;
  const auto network = folded_in_float32(*model.network);
  const auto head = options.learn() ? c::Head::of(model) : nullptr;
  if (head) expect_head_unfolded(*head, *model.network, *network);
  const auto shape = options.input_shape() ? options.input_shape() : network->input_shape();
  if (!shape)
    throw OptionError({"input_shape"}, "is required, since the network takes several shapes");

  // One step settles every shape and constant.
  Snapshot start(*network, at::kCPU);
  network->forward(at::zeros(shape->after({1})));
  start.restore();

  c::Program program;
  NetworkWriter writer(program, *network, *shape, options.weights() == "int8", head.get());
  const Flow output = writer.output();
  if (head)
    head->write(
        program, [&](const std::string& path) { return writer.flows_of(path); }, options);
  const c::SourceFiles files =
      c::source_files(program, {writer.input(), output, options.binary_events(), notes, head.get(),
                                head ? c::fingerprint_of(*given.network) : 0});

  Description result = {{"files", Description::array()},
                        {"input_shape", encode(*shape)},
                        {"output_shape", encode(output.shape)},
                        {"flash_bytes", files.flash_bytes},
                        {"ram_bytes", files.ram_bytes}};
  writing(folder, [&] {
    fs::create_directories(folder);
    StagedFiles staged(folder);
    for (const auto& [name, text] : files.texts) {
      write_file(staged.stage(folder / name), stamp_of(text) + text);
      result["files"].push_back((folder / name).string());
    }
    staged.commit({});
  });
  return result;
}

Description export_c(const Model& model, const fs::path& folder, const ExportOptions& options) {
  if (!model.network) throw Error("the model to export has no network");
  return export_with_notes(model, folder, options, {});
}

Description export_c(const Module& network, const fs::path& folder, const ExportOptions& options) {
  const std::shared_ptr<Module> borrowed(std::shared_ptr<Module>(), const_cast<Module*>(&network));
  return export_c(Model{borrowed}, folder, options);
}

}  // namespace snn
