#include <iomanip>

#include "command.h"
#include "snn/io/inspect.h"

namespace snn::app {
namespace {

bool equal_ignoring_case(const std::string& a, const std::string& b) {
  return std::ranges::equal(
      a, b, [](unsigned char x, unsigned char y) { return std::tolower(x) == std::tolower(y); });
}

class ListCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"[NAME]", &name_, "only this type, or this kind: modules, rules, transforms, ..."}};
  }

  Description run(const Common& /*common*/) override {
    Description all = type_catalog(), chosen;
    if (name_.empty()) return all;
    std::vector<std::string> names;
    const auto matches = [&](const std::string& name) {
      names.push_back(name);
      return equal_ignoring_case(name, name_);
    };
    for (const auto& kind : all.items()) {
      const bool whole = matches(kind.key());
      for (const auto& type : kind.value().items()) {
        if (matches(type.key()) || whole) chosen[kind.key()][type.key()] = type.value();
      }
    }
    if (chosen.empty()) throw Error("there is no type '", name_, "'", suggest(name_, names));
    return chosen;
  }

  void print(const Description& result, std::ostream& out) const override {
    for (const auto& kind : result.items()) {
      out << "# " << kind.key() << "\n\n";
      for (const auto& type : kind.value().items()) {
        out << type.key() << ": " << type.value()["summary"].get<std::string>() << '\n';
        for (const auto& option : type.value()["options"].items()) {
          print_option(option.key(), option.value(), out);
        }
        out << '\n';
      }
    }
  }

 private:
  static void print_option(const std::string& name, const Description& option, std::ostream& out) {
    const Description initial = option.value("default", Description());
    const std::string value = !option.contains("default")               ? " (required)"
                              : initial.is_null()                       ? ""
                              : initial.is_object() && !initial.empty() ? " = {...}"
                                                                        : " = " + initial.dump();
    out << "  " << std::left << std::setw(30) << name + value << ' '
        << option["help"].get<std::string>() << allowed_text(option) << '\n';
  }

  static std::string allowed_text(const Description& option) {
    if (option.contains("choices")) return " " + option["choices"].dump();
    const auto bound = [&](const char* key) {
      return concat(std::setprecision(12), option[key].get<double>());
    };
    if (option.contains("above")) return " (> " + bound("above") + ")";
    if (!option.contains("minimum")) return "";
    if (!option.contains("maximum")) return " (>= " + bound("minimum") + ")";
    return " (" + bound("minimum") + " to " + bound("maximum") + ")";
  }

  std::string name_;
};

SNN_COMMAND(ListCommand, "list", "Show the types that configs can name, with options and defaults",
            "snn list LIF\nsnn list rules\nsnn list --json");

}  // namespace
}  // namespace snn::app
