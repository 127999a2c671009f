// Reads back what an exported head has learned.
#include <torch/utils.h>

#include <cstring>

#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "export/head.h"
#include "files/files.h"
#include "snn/modules/growth.h"

namespace snn {
namespace {

namespace fs = std::filesystem;

// The values of each field, checked.
std::vector<Tensor> fields_in(std::string_view bytes, const c::Head& head) {
  std::vector<Tensor> fields;
  size_t at = sizeof(c::LearnedHeader);
  for (const c::Head::Field& field : head.fields()) {
    const Tensor& values =
        fields.emplace_back(at::empty(field.values.sizes(), field.values.scalar_type()));
    if (at + values.nbytes() <= bytes.size())
      std::memcpy(values.mutable_data_ptr(), bytes.data() + at, values.nbytes());
    at += values.nbytes();
  }
  if (at != bytes.size())
    throw FileError("has ", bytes.size(), " bytes, but model_learned has ", at,
                    "; copy all of it, and no more");
  if (std::ranges::any_of(
          fields, [](const Tensor& values) { return !values.isfinite().all().item<bool>(); }))
    throw FileError("holds a value that is NaN or infinite; let the device learn again");
  return fields;
}

}  // namespace

void import_learned(const Model& model, const fs::path& file) {
  const torch::NoGradGuard no_autograd;
  const Bytes content = FileStore().open(file);
  naming(file, [&] {
    c::LearnedHeader header{};
    if (content.view().size() >= sizeof header)
      std::memcpy(&header, content.view().data(), sizeof header);
    if (header.magic != c::LearnedHeader::kMagic)
      throw FileError("is not the model_learned of an export, or comes from a big-endian device");
    if (header.fingerprint != c::fingerprint_of(*model.network))
      throw FileError("was learned by the export of another model; give the one that was exported");

    // A copy goes first, so that a failure changes nothing.
    const Model copy = rebuild_model(model.checkpoint().contents(), "the model");
    const auto head = c::Head::of(copy);
    const int64_t added = int64_t{header.classes} - head->classes();
    if (added < 0 || added > std::ssize(content.view()))
      throw FileError("has ", header.classes,
                      " classes, which this model cannot have; it is damaged");
    for (const Model* each : {&copy, &model}) {
      each->network->reset_state();
      add_classes(*each->network, added, head->neurons_per_class());
      const auto grown = c::Head::of(*each);
      const std::vector<Tensor> learned = fields_in(content.view(), *grown);
      for (size_t k = 0; const auto& [name, values, write_back] : grown->fields()) {
        write_back ? write_back(learned[k]) : void(values.copy_(learned[k]));
        ++k;
      }
    }
  });
}

void import_learned(const fs::path& original, const fs::path& file, const fs::path& result) {
  if (!has_extension(result, {".pt", ".pth"}))
    throw FileError(result.string(),
                    ": a checkpoint ends in .pt; snn convert makes other files of it");
  if (fs::exists(result)) throw FileError(result.string(), ": exists already; name a new file");
  const Value before = read_merged(original);
  const Model model = rebuild_model(before, original.string());
  const int64_t known = c::Head::of(model)->classes();
  import_learned(model, file);
  const int64_t grown = c::Head::of(model)->classes();

  Value::Dict extras = before.at("extra").as<Value::Dict>();
  for (auto& [key, value] : extras) {
    if (key != "classes") continue;
    Description names = to_description(value);
    for (int64_t k = known; std::ssize(names) == k && k < grown; ++k) {
      std::string name = std::to_string(k);
      while (std::ranges::count(names, Description(name))) name += '_';
      names.push_back(name);
    }
    value = to_value(names);
  }
  Value::Dict contents = model.checkpoint().contents().as<Value::Dict>();
  for (auto& [key, value] : contents) {
    if (key == "extra") value = extras;
    if (key != "parts") continue;
    Value::Dict parts = value.as<Value::Dict>();
    for (const auto& part : before.at("parts").as<Value::Dict>()) {  // such as the trainer
      const std::string role = part.second.at("role").as<std::string>();
      if (role != "rule" && role != "optimizer" && role != "schedule") parts.push_back(part);
    }
    value = parts;
  }
  write_value(result, contents);
}

}  // namespace snn
