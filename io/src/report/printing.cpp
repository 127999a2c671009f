#include "snn/io/printing.h"

#include "checkpoint/descriptions.h"
#include "files/text.h"

namespace snn {
namespace {

Description spelled_out(const Description& tree, Spelling spelling) {
  if (tree.is_string()) return spell_out(tree.get_ref<const std::string&>(), spelling);
  if (tree.is_array()) {
    auto items = Description::array();
    for (const Description& item : tree) items.push_back(spelled_out(item, spelling));
    return items;
  }
  if (!tree.is_object()) return tree;
  auto entries = Description::object();
  for (const auto& item : tree.items()) {
    append_entry(entries, spell_out(item.key(), spelling), spelled_out(item.value(), spelling));
  }
  return entries;
}

}  // namespace

std::string printable(std::string_view name) { return spell_out(name, Spelling::for_people); }

Description printable_tree(const Description& tree) {
  return spelled_out(tree, Spelling::for_people);
}

std::string json_text(const Description& tree) { return spelled_out(tree, Spelling::utf8).dump(); }

}  // namespace snn
