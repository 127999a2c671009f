#include <torch/nn/modules/linear.h>

#include "export/exporting.h"
#include "exported.h"
#include "networks.h"
#include "resonator.h"
#include "snn/all.h"

namespace snn::test {
namespace {

using testing::HasSubstr;

TEST(ExportC, AUsersOwnNeuronComesFromItsEquations) {
  torch::manual_seed(1);
  Sequential net(Linear(LinearOptions(4, 7).init(InitOptions().gain(3))),
                 std::make_shared<Resonator>());
  const Exported exported;
  export_c(*net, exported.source());
  exported.build();
  const Tensor input = torch::rand({40, 2, 4}), expected = run_singly(*net, input);
  ASSERT_GT(expected.sum().item<double>(), 10);
  EXPECT_TRUE(same(exported.run(input), expected));
}

TEST(ExportC, EventsGiveWhatTheirFrameDoesAndStatesAreApart) {
  torch::manual_seed(2);
  Sequential net(Conv2d(2, 3, 2), LI(), Flatten(), Linear(18, 2));
  Tensor input = torch::zeros({2, 1, 2, 3, 4});
  input[0][0][1][2][0] = 3;
  input[1][0][0][1][3] = -1;
  const Exported exported;
  const Description result =
      export_c(*net, exported.source(), ExportOptions().input_shape(Shape{2, 3, 4}));
  exported.build(R"(
    #include <stdio.h>
    #include "model.h"
    int main(void) {
      model_state ours, other;
      const model_event first[] = {{MODEL_INDEX(1, 2, 0), 1}, {MODEL_INDEX(1, 2, 0), 2}}, outside = {MODEL_INPUTS, 1};
      const model_event second = {MODEL_INDEX(0, 1, 3), -1};
      float output[2 * MODEL_OUTPUTS], unused[MODEL_OUTPUTS];
      model_init(&ours);
      model_init(&other);
      model_step_events(&ours, first, 2, output);
      model_step_events(&other, first, 1, unused);
      if (model_step_events(&ours, &outside, 1, unused) != -1) return 1;
      model_step_events(&ours, &second, 1, output + MODEL_OUTPUTS);
      fprintf(stderr, "%d", (int)sizeof ours);
      return fwrite(output, sizeof output, 1, stdout) != 1;
    }
  )");
  EXPECT_TRUE(close(exported.run(input), net->run(input), 1e-6));
  EXPECT_EQ(shell(concat(exported / "model", " >/dev/null")).err, result["ram_bytes"].dump());
}

TEST(ExportC, ItsObjectHasOnlyConstantsAndCallsOnlyLibm) {
  Sequential net(Linear(30, 40), LIF(), Linear(40, 8), Tanh());
  const Exported exported;
  const Description result = export_c(*net, exported.source(), ExportOptions().weights("int8"));
  EXPECT_EQ(result["flash_bytes"], 30 * 40 + 40 * 8 + 2 * 4 * (40 + 8));
  EXPECT_THAT(contents(exported.source() / "model.c"), HasSubstr("int32_t *restrict sums"));
  const Outcome symbols = shell(
      concat("cd ", exported.source(),
             " && cc -std=c99 -O2 -fno-stack-protector -c model.c -o ../model.o && nm ../model.o"));
  ASSERT_THAT(symbols.out, HasSubstr("T model_step"));
  std::istringstream lines(symbols.out);
  for (std::string line; std::getline(lines, line);)
    EXPECT_THAT(line, testing::ContainsRegex(" [tTrR] |U (tanhf|memset|memcpy|memmove)$"));
  exported.build();
  EXPECT_THAT(shell(concat("printf 12345 | ", exported / "model")).err,
              HasSubstr("middle of a frame"));
}

TEST(ExportC, NamesStayInsideTheirCommentsAndIdentifiers) {
  const std::string evil =
      "*/ #error x\\\n?"
      "?/ @name@ { \xff\"";
  Sequential net;
  net->push_back(evil, Linear(3, 3));
  net->push_back("int", LIF());
  const Exported exported;
  export_with_notes({net.ptr()}, exported.source(), {},
                    {{evil, "*/", "/", "ends in \\", "大きい"}, {{"LIST", torch::arange(99)}}});
  EXPECT_THAT(contents(exported.source() / "model.h"), HasSubstr("大きい"));
  exported.build();
  const Tensor input = 3 * torch::rand({4, 1, 3});
  EXPECT_TRUE(same(exported.run(input), net->run(input)));
}

TEST(ExportC, RefusesBadInputAndLosesNothing) {
  const Exported exported;
  Linear link(3, 3);
  Sequential foreign(link, torch::nn::Linear(3, 3));
  EXPECT_ERROR(export_c(*foreign, exported.source()), Error, "cannot be exported to C");
  EXPECT_ERROR(export_c(*LIF(), exported.source()), OptionError, "input_shape");
  EXPECT_FALSE(exists(exported.source()));

  export_c(*link, exported.source());
  export_c(*link, exported.source());
  const std::string edited = contents(exported.source() / "main.c") + "/* mine */\n";
  exported.write("c/main.c", edited);
  EXPECT_ERROR(export_c(*link, exported.source()), FileError, "holds 'main.c'");
  EXPECT_EQ(contents(exported.source() / "main.c"), edited);
  EXPECT_ERROR(export_c(*link, exported.path()), FileError, "name another folder");
  link->weight[1][1] = INFINITY;
  EXPECT_ERROR(export_c(*link, exported / "other"), Error, "'weight' is NaN or infinite");
}

// A frozen convolution with LIF neurons, under `head`.
Model with_head(const std::string& head, const Description& rule) {
  torch::manual_seed(3);
  Model model{build(concat(R"({"type": "Sequential", "layers": [
      {"type": "Conv2d", "name": "fixed", "in_channels": 1, "out_channels": 3, "kernel_size": 2, "init": {"gain": 3}},
      {"type": "LIF", "threshold": 0.5}, {"type": "Flatten"}, )",
                           head, "]}"))};
  freeze(find_module(*model.network, "fixed"));
  model.rules = {rule_types().create(rule, *model.network)};
  if (model.rules[0]->fills_gradients())
    model.optimizer =
        std::make_shared<SGD>(model.network->parameters(), SGDOptions(0.1).weight_decay(0.01));
  return model;
}

TEST(ExportC, AHeadLearnsAsInTheLibraryAndComesBack) {
  const char* const dense = R"({"type": "Linear", "in_features": 18, "out_features": 2})";
  const char* const cells =
      R"({"type": "Linear", "in_features": 18, "out_features": 6, "init": {"type": "uniform", "high": 0.3}},
                               {"type": "LIF", "shape": 6, "threshold": 0.7})";
  const std::vector<std::tuple<std::string, std::string, const char*>> heads = {
      {R"({"type": "MeanDecoder"}, {"type": "Linear", "in_features": 18, "out_features": 5, "bias": false},
          {"type": "ReLU"}, {"type": "Linear", "in_features": 5, "out_features": 2})",
       R"({"type": "BPTT"})", "last"},
      {dense, R"({"type": "BPTT"})", "mean"},
      {dense, R"({"type": "Prototypes", "ridge": 0.5})", "mean"},
      {cells,
       R"({"type": "RSTDP", "neurons_per_class": 3, "w_min": 0.05, "w_max": 0.2, "post_trace": {"nearest": true}})",
       "mean"},
      {cells,
       R"({"type": "RSTDP", "neurons_per_class": 3, "a_plus": 0.01, "baseline_tau": 50, "anneal_ms": 100,
                  "homeostasis": {"increment": 0.003, "target_rate": 200, "tau": 900}})",
       "mean"}};
  for (const auto& [head, rule, over_time] : heads) {
    SCOPED_TRACE(rule + head);
    const Description loss = {
        {"type", "CrossEntropy"}, {"over_time", over_time}, {"scale", 2}, {"label_smoothing", 0.1}};
    const Model original = with_head(head, Description::parse(rule)),
                library = with_head(head, Description::parse(rule));
    const Tensor labels = torch::arange(60) % 3,
                 input = torch::rand({6, 60, 1, 3, 4}) + 0.2 * labels.view({-1, 1, 1, 1});
    const Exported exported;
    export_c(original, exported.source(),
             ExportOptions().input_shape(Shape{1, 3, 4}).learn(true).spare_classes(1).loss(loss));
    exported.build();
    exported.run(input.slice(1, 0, 2), labels.slice(0, 0, 2));
    exported.run(input.slice(1, 2), labels.slice(0, 2));  // from the file of the first

    add_classes(*library.network, 1, head == cells ? 3 : 1);
    Trainer trainer(library.network, {library.rules, loss_types().create(loss), library.optimizer},
                    TrainerOptions().classes(3).readout(head == cells ? "groups" : "direct"));
    Loader samples(tensor_dataset(input.transpose(0, 1), labels, true), {},
                   LoaderOptions().batch_size(1));
    trainer.fit(samples);

    const std::string learned = contents(exported / "learned");
    EXPECT_EQ(shell(concat("cd ", exported.path(),
                           " && head -c 96 frames | ./model 6 labels learned >/dev/null"))
                  .status,
              1);
    EXPECT_TRUE(contents(exported / "learned") == learned);
    exported.write("short", contents(exported / "learned").substr(0, 40));
    EXPECT_ERROR(import_learned(original, exported / "short"), FileError, "copy all of it");
    import_learned(original, exported / "learned");
    EXPECT_ERROR(import_learned(original, exported / "learned"), FileError, "another model");
    const auto expected = library.checkpoint().contents().tensors();
    const Value given = Value(original.checkpoint().contents().tensors());
    for (const auto& [name, value] : expected) {
      if (!name.starts_with("state_dict") && !name.starts_with("parts.RSTDP.state.bas") &&
          !name.starts_with("parts.Proto"))
        continue;
      const Tensor wanted = value.tensor().to(at::kDouble);
      if (wanted.numel() == 0) continue;
      EXPECT_TRUE(close(given.at(name).tensor(), wanted, 1e-4 * wanted.abs().max().item<double>()))
          << name;
    }
  }
}

TEST(ExportC, RefusesAHeadThatItWouldTrainDifferently) {
  const Exported exported;
  const auto options = ExportOptions()
                           .input_shape(Shape{1, 3, 4})
                           .learn(true)
                           .loss(Description{{"type", "CrossEntropy"}});
  Model model =
      with_head(R"({"type": "Linear", "in_features": 18, "out_features": 2}, {"type": "ReLU"},
                             {"type": "Linear", "in_features": 2, "out_features": 2})",
                {{"type", "BPTT"}});
  EXPECT_ERROR(export_c(model, exported.source(), options), Error, "set over_time to last");
  model.optimizer = std::make_shared<Adam>(model.network->parameters());
  EXPECT_ERROR(export_c(model, exported.source(), options), Error, "not SGD");
  freeze(*model.network, false);
  EXPECT_ERROR(export_c(model, exported.source(), options), Error, "freeze the rest");
  EXPECT_ERROR(export_c(*model.network, exported.source(), options), Error, "its rules are []");
}

}  // namespace
}  // namespace snn::test
