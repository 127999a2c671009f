#include "export/source_files.h"

#include <torch/types.h>

namespace snn::c {
namespace {

constexpr const char* kHeader = R"(
/* A spiking network in C99. It needs only libm, allocates nothing, and has no global state.
 *
 * The input is one frame @input_shape@ and the output @output_shape@, both in row-major order.
 @notes@
 */
#ifndef MODEL_H
#define MODEL_H

#include <stdint.h>

#ifdef __cplusplus
#define MODEL_FUNCTION extern "C"
#else
#define MODEL_FUNCTION
#endif

#define MODEL_INPUTS @inputs@
#define MODEL_OUTPUTS @outputs@
@index_macro@
@lists@
@learned_type@

/* All that changes. You own it, and may run any number of them at once. */
typedef struct {
  uint64_t sample, step;
  @learned_fields@
  @fields@
} model_state;

/* An input that is not 0, by its place in the frame. Its value @events@. */
typedef struct {
  uint32_t index;
  float value;
} model_event;

/* Call this once, before anything else. */
MODEL_FUNCTION void model_init(model_state *s);
/* Ends a sample, and forgets all activity. */
MODEL_FUNCTION void model_reset(model_state *s);
/* One step, from MODEL_INPUTS values to MODEL_OUTPUTS. */
MODEL_FUNCTION void model_step(model_state *s, const float *frame, float *output);
/* The same from a list of events. Returns 0; or, if an index is out of range, -1 and takes no step. */
MODEL_FUNCTION int model_step_events(model_state *s, const model_event *events, uint32_t count, float *output);
@set_target@

#endif)";

constexpr const char* kModel = R"(
#include "model.h"

#include <math.h>
#include <string.h>

@definitions@

/* Where a value of the caller's frame is kept. */
static uint32_t input_place(uint32_t index) {
  return @input_place@;
}

static void finish_step(model_state *s, float *output) {
  @calls@
  memcpy(output, @output@, MODEL_OUTPUTS * sizeof *output);
  ++s->step;
}

void model_step(model_state *s, const float *frame, float *output) {
  for (uint32_t k = 0; k < MODEL_INPUTS; ++k) @input@[input_place(k)] = frame[k];
  finish_step(s, output);
}

int model_step_events(model_state *s, const model_event *events, uint32_t count, float *output) {
  for (uint32_t k = 0; k < MODEL_INPUTS; ++k) @input@[k] = 0;
  for (uint32_t k = 0; k < count; ++k) {
    if (events[k].index >= MODEL_INPUTS) return -1;
    @input@[input_place(events[k].index)] @event_operator@ events[k].value;
  }
  finish_step(s, output);
  return 0;
}

void model_reset(model_state *s) {
  @before_reset@
  if (s->step > 0) ++s->sample;
  s->step = 0;
  @clearing@
  @after_reset@
}

void model_init(model_state *s) {
  memset(s, 0, sizeof *s);
  @at_start@
  model_reset(s);
}
@set_target@)";

constexpr const char* kMain = R"(
/* Reads float32 frames from standard input, and writes each step's float32 output to standard output.
 *
 *     model [STEPS@usage@]
 *
 * A sample ends after every STEPS frames.
 @help@
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "model.h"

static model_state state;
static float frame[MODEL_INPUTS], output[MODEL_OUTPUTS];

static int fail(const char *problem) {
  fprintf(stderr, "model: %s\n", problem);
  return 1;
}
@helpers@

int main(int argc, char **argv) {
  char *end = NULL;
  const long steps = argc > 1 ? strtol(argv[1], &end, 10) : 0;
  if (@wrong_count@ || (argc > 1 && (steps < 1 || *end != 0))) return fail("usage: model [STEPS@usage@]");
  model_init(&state);
  @begin@
  size_t bytes;
  while ((bytes = fread(frame, 1, sizeof frame, stdin)) == sizeof frame) {
    @each_frame@
    model_step(&state, frame, output);
    if (fwrite(output, sizeof output, 1, stdout) != 1 || fflush(stdout) != 0) return fail("cannot write the output");
    if (state.step == (uint64_t)steps) model_reset(&state);
  }
  if (bytes > 0 || ferror(stdin)) return fail("the input ends in the middle of a frame");
  @end@
  return 0;
})";

constexpr const char* kLearningHelpers = R"(

/* Goes on from what an earlier run has learned, if there is such a file. Returns 0 if it cannot be used. */
static int load(const char *path) {
  const uint32_t magic = state.learned.magic, fingerprint = state.learned.fingerprint;
  FILE *file = fopen(path, "rb");
  if (!file) return errno == ENOENT;
  const int whole = fread(&state.learned, sizeof state.learned, 1, file) == 1 && fgetc(file) == EOF;
  fclose(file);
  return whole && state.learned.magic == magic && state.learned.fingerprint == fingerprint;
}

/* The old file stays until the new one is whole. */
static int save(const char *path) {
  char partial[FILENAME_MAX];
  if (snprintf(partial, sizeof partial, "%s.partial", path) >= (int)sizeof partial) return 0;
  FILE *file = fopen(partial, "wb");
  if (!file) return 0;
  const int written = fwrite(&state.learned, sizeof state.learned, 1, file) == 1;
  return fclose(file) == 0 && written && rename(partial, path) == 0;
})";

std::string main_file(bool learns) {
  const auto if_learning = [&](const char* text) { return learns ? fill(text, {}) : ""; };
  return fill(kMain, {{"usage", learns ? " [LABELS LEARNED]" : ""},
                      {"wrong_count", learns ? "argc == 3 || argc > 4" : "argc > 2"},
                      {"helpers", if_learning(kLearningHelpers)},
                      {"help", if_learning(R"(
    * LABELS is a text file with the class of each sample, or -1 to learn nothing from it. What has
    * been learned is kept in the file LEARNED, which `snn import` reads.)")},
                      {"begin", if_learning(R"(
    FILE *labels = argc > 2 ? fopen(argv[2], "r") : NULL;
    if (argc > 2 && !labels) return fail("cannot open the labels");
    if (labels && !load(argv[3])) return fail("LEARNED cannot be read, or is not a file of this model");)")},
                      {"each_frame", if_learning(R"(
    long label;
    if (labels && state.step == 0) {
      if (fscanf(labels, "%9ld", &label) != 1 || model_set_target(&state, (int32_t)label) != 0) {
        return fail("a sample has no label, or one that is no class; LEARNED is as it was");
      }
    })")},
                      {"end", if_learning(R"(
    if (labels) {
      fclose(labels);
      if (state.step > 0) return fail("the input ends in the middle of a sample; LEARNED is as it was");
      if (!save(argv[3])) return fail("cannot write LEARNED");
    })")}});
}

// The words of a model that learns. Returns the bytes of `model_learned`.
int64_t add_learning(Program& program, const Interface& interface, Words& header, Words& model) {
  const Head& head = *interface.head;
  int64_t bytes = sizeof(LearnedHeader);
  std::string fields;
  program.at_start += concat("s->learned.magic = ", LearnedHeader::kMagic,
                             "u;\ns->learned.fingerprint = ", interface.fingerprint,
                             "u;\ns->learned.classes = MODEL_CLASSES;\n");
  for (const Head::Field& field : head.fields()) {
    const char* type = field.values.is_floating_point() ? "float" : "int32_t";
    fields += concat(type, " ", field.name, "[", field.values.numel(), "];\n");
    bytes += 4 * field.values.numel();
    program.at_start += concat("memcpy(s->learned.", field.name, ", ",
                               program.table("first_" + field.name, type, field.values),
                               ", sizeof s->learned.", field.name, ");\n");
  }
  program.after_reset += "s->target = -1;\n";
  header["learned_type"] = fill(R"(
    #define MODEL_CLASSES @classes@

    /* What the head has learned. Keep its bytes to go on later, or to give them to `snn import`. */
    typedef struct {
      uint32_t magic, fingerprint, classes;
      @fields@
    } model_learned;)",
                                {{"classes", head.classes()}, {"fields", fields}});
  header["learned_fields"] = "int32_t target;\nmodel_learned learned;";
  header["set_target"] = concat(
      "/* Names the class of the present sample, until model_reset. The head then learns by\n * ",
      head.summary(), ". -1 is no class. Returns 0, or -1 if it is out of range. */\n",
      "MODEL_FUNCTION int model_set_target(model_state *s, int32_t label);");
  model["set_target"] = R"(
    int model_set_target(model_state *s, int32_t label) {
      if (label < -1 || label >= MODEL_CLASSES) return -1;
      s->target = label;
      return 0;
    })";
  return bytes;
}

}  // namespace

SourceFiles source_files(Program& program, const Interface& interface) {
  const Flow &input = interface.input, &output = interface.output;
  std::string notes, lists;
  for (const std::string& note : interface.notes.comment) notes += "* " + comment_from(note) + "\n";
  for (const auto& [name, values] : interface.notes.lists) {
    lists += concat("#define ", name, " ");
    for (const char letter : initializer(values))
      lists += letter == '\n' ? " \\\n" : std::string(1, letter);
    lists += '\n';
  }
  Words header = {
      {"input_shape", concat(c10::IntArrayRef(input.shape))},
      {"output_shape", concat(c10::IntArrayRef(output.shape))},
      {"notes", notes},
      {"lists", lists},
      {"inputs", input.layout.size()},
      {"outputs", output.layout.size()},
      {"index_macro", input.shape.is_image()
                          ? concat("#define MODEL_INDEX(channel, y, x) (((channel) * ",
                                   input.shape[1], " + (y)) * ", input.shape[2], " + (x))")
                          : ""},
      {"events", interface.binary_events ? "replaces what is there" : "is added to what is there"},
      {"learned_type", ""},
      {"learned_fields", ""},
      {"set_target", ""}};
  Words model = {{"set_target", ""}};
  const int64_t learned_bytes =
      interface.head ? add_learning(program, interface, header, model) + 4 : 0;
  const Program::Parts parts = program.finish(input.array, output.array);
  header["fields"] = parts.fields;
  const auto [places, channels] = input.layout;
  model.insert(
      {{"definitions", parts.definitions},
       {"input_place",
        places == 1 ? "index" : concat("index % ", places, " * ", channels, " + index / ", places)},
       {"calls", parts.calls},
       {"input", input.array},
       {"output", output.array},
       {"event_operator", interface.binary_events ? "=" : "+="},
       {"before_reset", program.before_reset},
       {"clearing", parts.clearing},
       {"after_reset", program.after_reset},
       {"at_start", program.at_start}});
  constexpr int64_t kClockBytes = 16, kAlignment = 8;
  const int64_t ram = kClockBytes + learned_bytes + parts.state_bytes;
  return {{{"model.h", indented(fill(kHeader, header))},
           {"model.c", indented(fill(kModel, model))},
           {"main.c", indented(main_file(interface.head != nullptr))}},
          parts.table_bytes,
          (ram + kAlignment - 1) / kAlignment * kAlignment};
}

}  // namespace snn::c
