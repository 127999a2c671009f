#include "command.h"
#include "snn/io/starter.h"

namespace snn::app {
namespace {

class InitCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"DATA", &data_, "a file or folder of images, audio, events, arrays or tables"},
            {"--config", &config_, "the config to write (default: snn.yaml)"},
            {"--overwrite", &overwrite_, "replace that file if it exists"},
            {"--target", &targets_, "the column or array to predict; may be repeated"},
            {"--task", &options_["task"], "classes or numbers"},
            {"--format", &options_["type"],
             "the kind of data set, such as Table or Series; see snn list datasets"},
            {"--layout", &options_["layout"], "the axes of an array's samples, such as tc or hwc"},
            {"--pattern", &options_["pattern"],
             "where the label is in a file's name, as in '{label}_{speaker}_*'"},
            {"--index", &options_["index"],
             "a CSV file in the folder that lists the samples with their labels"},
            {"--group", &options_["group"],
             "the column or field, such as speaker, whose samples stay in one split"}};
  }

  Description run(const Common& common) override {
    Description format = given_format(common.settings());
    if (!targets_.empty())
      format["target"] = targets_.size() == 1 ? Description(targets_[0]) : Description(targets_);
    for (const auto& [key, value] : options_) {
      if (!value.empty()) format[key] = value;
    }
    return write_starter_config(data_, config_, format, overwrite_);
  }

  void print(const Description& result, std::ostream& out) const override {
    for (const Description& line : result["found"]) out << line.get<std::string>() << '\n';
    out << "next: snn train " << result["config"].get<std::string>() << '\n';
  }

 private:
  static Description given_format(const Description& settings) {
    if (settings.empty()) return Description::object();
    const Description::json_pointer place("/data/format");
    if (settings.size() == 1 && settings.contains(place) && settings["data"].size() == 1 &&
        settings[place].is_object())
      return settings[place];
    throw Error(
        "here --set takes only the options of the data, as in --set data.format.missing=drop; "
        "change all else in the config");
  }

  std::string data_, config_ = "snn.yaml";
  bool overwrite_ = false;
  std::vector<std::string> targets_;
  std::map<std::string, std::string> options_;
};

SNN_COMMAND(InitCommand, "init", "Look at your data, and write a config that trains on it",
            "snn init photos --config photos.yaml\n"
            "snn init houses.csv --target price --config houses.yaml\n"
            "snn init recordings --pattern '{label}_{speaker}_*' --group speaker");

}  // namespace
}  // namespace snn::app
