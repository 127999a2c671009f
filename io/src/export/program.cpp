#include "export/program.h"

#include <torch/types.h>

namespace snn::c {

// Compilers turn `is ? a : b` on floats into a branch, which spikes make unpredictable, and then
// do not vectorise its loop.
Program::Program() {
  function("choose", fill(R"(
    /* is ? a : b, without a branch. */
    static inline float choose(int is, float a, float b) {
      union { float value; uint32_t bits; } x = {a}, y = {b};
      const uint32_t mask = 0u - (uint32_t)is;
      x.bits = (x.bits & mask) | (y.bits & ~mask);
      return x.value;
    })",
                          {}));
}

// The number keeps it apart from every other name, those of C and its library too.
std::string Program::name_for(std::string_view path) {
  return concat("l", names_++, path.empty() ? "" : "_", identifier_from(path));
}

std::string Program::table(const std::string& name, const char* type, const Tensor& values) {
  const int64_t count = std::max<int64_t>(values.numel(), 1);
  const Tensor typed = values.to(std::string_view(type) == "float" ? at::kFloat : at::kLong);
  definitions_.push_back(
      {name,
       concat("static const ", type, " ", name, "[", count, "] = ", initializer(typed), ";\n"),
       {},
       count * size_of(type)});
  return name;
}

std::string Program::constant(const std::string& name, const Tensor& values, const Flow& flow) {
  const Tensor all = flow.layout.arranged(values, flow.shape);
  if (all.eq(all[0][0]).all().item<bool>()) return number(all[0][0].item<double>());
  if (all.eq(all[0]).all().item<bool>()) return table(name, "float", all[0]) + "[c]";
  return table(name, "float", all) + "[n]";
}

std::string Program::state(const std::string& name, const char* type, int64_t count,
                           bool outlasts) {
  state_.push_back({name, type, count});
  if (!outlasts) clearing_ += concat("memset(s->", name, ", 0, sizeof s->", name, ");\n");
  return "s->" + name;
}

std::string Program::scratch(const std::string& name, const char* type, int64_t count) {
  scratch_.push_back({name, type, count});
  return concat("(s->scratch_", type, " + ", name, ")");
}

void Program::function(const std::string& name, const std::string& code) {
  definitions_.push_back({name, code, identifiers_in(code)});
}

void Program::stage(const std::string& name, const std::string& comment, const std::string& body) {
  function(name, concat("/* ", comment_from(comment), " */\nstatic void ", name,
                        "(model_state *s) {\n", body, "}\n"));
  stages_.push_back(name);
}

std::string Program::read(const Flow& flow, const std::string& variable, const std::string& place) {
  const int64_t channels = flow.layout.channels;
  if (!flow.maker.empty()) {
    return concat("float ", variable, "[", channels, "];\n", flow.maker, "(s, ", place, ", ",
                  variable, ");\n");
  }
  return concat("const float *", variable, " = ", flow.array, " + (", place, ") * ", channels,
                ";\n");
}

Flow Program::for_each_value(const std::string& name, const std::string& comment, const Flow& like,
                             const std::vector<Flow>& inputs, const std::string& body) {
  Flow result{like.shape, like.layout, like.kind,
              scratch(name + "_out", "float", like.layout.size())};
  std::string reads;
  const std::set<std::string> used = identifiers_in(body);
  for (size_t k = 0; k < inputs.size(); ++k) {
    if (used.contains(concat("in", k))) reads += read(inputs[k], concat("in", k), "place");
  }
  stage(name, comment,
        fill(R"(
    float *out = @out@;
    for (int32_t place = 0; place < @places@; ++place) {
      @reads@
      for (int32_t c = 0; c < @channels@; ++c) {
        const int32_t n = place * @channels@ + c;
        @body@
      }
    })",
             {{"out", result.array},
              {"places", like.layout.places},
              {"channels", like.layout.channels},
              {"reads", reads},
              {"body", body}}));
  return result;
}

Flow Program::stored(const Flow& flow) {
  if (flow.maker.empty()) return flow;
  return for_each_value(name_for("store"), "Stores the values of " + flow.maker, flow, {flow},
                        "out[n] = in0[c];");
}

Flow Program::laid_out(const Flow& flow, Layout layout) {
  if (flow.layout == layout) return flow;
  Flow from = stored(flow);
  const auto is_unmoved = [](Layout one) { return one.places == 1 || one.channels == 1; };
  if (is_unmoved(from.layout) && is_unmoved(layout))
    return {from.shape, layout, from.kind, from.array};
  return for_each_value(name_for("reorder"), "Puts values into another order",
                        {from.shape, layout, from.kind}, {},
                        fill(R"(
    const int32_t k = c * @places@ + place;
    out[n] = @from@[k % @old_places@ * @old_channels@ + k / @old_places@];)",
                             {{"places", layout.places},
                              {"from", from.array},
                              {"old_places", from.layout.places},
                              {"old_channels", from.layout.channels}}));
}

EventList Program::events_of(const Flow& flow) {
  const std::string key = concat(flow.array, flow.layout.places);
  if (const auto known = events_.find(key); known != events_.end()) return known->second;
  const std::string name = name_for("events");
  const int64_t size = flow.layout.size();
  const char* type = unsigned_type(std::max<int64_t>(size, 1 << 8));  // a byte could alias anything
  const EventList list{scratch(name + "_index", type, size),
                       scratch(name + "_starts", type, flow.layout.places + 1), type};
  stage(name, "Lists the values that are not 0",
        fill(R"(
    const float *values = @values@;
    @type@ *index = @index@, *starts = @starts@;
    int32_t count = 0;
    for (int32_t place = 0; place < @places@; ++place) {
      starts[place] = (@type@)count;
      for (int32_t n = place * @channels@; n < (place + 1) * @channels@; ++n) {
        index[count] = (@type@)n;
        count += values[n] != 0;
      }
    }
    starts[@places@] = (@type@)count;)",
             {{"values", flow.array},
              {"type", type},
              {"index", list.index},
              {"starts", list.starts},
              {"places", flow.layout.places},
              {"channels", flow.layout.channels}}));
  return events_[key] = list;
}

// A definition uses only earlier ones.
std::set<std::string> Program::reached_from(std::set<std::string> names) const {
  for (auto one = definitions_.rbegin(); one != definitions_.rend(); ++one) {
    if (names.contains(one->name)) names.insert(one->uses.begin(), one->uses.end());
  }
  return names;
}

// Each block takes the lowest place that is free in all the stages from its first use to its last.
void Program::place_scratch(const std::vector<std::set<std::string>>& uses, Parts& parts) const {
  struct Placed {
    std::string type;
    int64_t begin, end;
    size_t first, last;
  };
  std::vector<Placed> placed;
  std::map<std::string, int64_t> sizes;
  std::string offsets;
  for (const Block& block : scratch_) {
    Placed own{block.type, 0, block.count, uses.size(), 0};
    for (size_t k = 0; k < uses.size(); ++k) {
      if (!uses[k].contains(block.name)) continue;
      own.first = std::min(own.first, k);
      own.last = k;
    }
    for (const Placed& other : placed) {  // in the order of their places
      if (other.type != own.type || other.last < own.first || other.first > own.last) continue;
      if (other.begin >= own.end || other.end <= own.begin) continue;
      own.begin = other.end;
      own.end = own.begin + block.count;
    }
    placed.insert(std::ranges::upper_bound(placed, own.begin, {}, &Placed::begin), own);
    sizes[own.type] = std::max(sizes[own.type], own.end);
    offsets += concat(block.name, " = ", own.begin, ",\n");
  }
  parts.definitions =
      "/* Where the signals of a step are in the scratch arrays. */\nenum {\n" + offsets + "};\n";
  for (const auto& [type, count] : sizes) {
    parts.fields += concat(type, " scratch_", type, "[", count, "];\n");
    parts.state_bytes += count * size_of(type);
  }
}

Program::Parts Program::finish(const std::string& first, const std::string& last) const {
  Parts parts;
  parts.clearing = clearing_;
  for (const Block& block : state_) {
    parts.fields += concat(block.type, " ", block.name, "[", block.count, "];\n");
    parts.state_bytes += block.count * size_of(block.type);
  }
  std::vector<std::set<std::string>> uses = {identifiers_in(first)};
  for (const std::string& name : stages_) {
    parts.calls += name + "(s);\n";
    uses.push_back(reached_from({name}));
  }
  uses.push_back(identifiers_in(last));
  place_scratch(uses, parts);
  const auto needed =
      reached_from(identifiers_in(parts.calls + at_start + before_reset + after_reset));
  for (const Definition& definition : definitions_) {
    if (!needed.contains(definition.name)) continue;
    (parts.definitions += '\n') += definition.code;
    parts.table_bytes += definition.bytes;
  }
  return parts;
}

}  // namespace snn::c
