// What every save promises: links, permissions, locks, and all or nothing.
#include <fcntl.h>
#include <torch/types.h>
#include <unistd.h>

#include "files/file_lock.h"
#include "files/files.h"
#include "io/moments.h"
#include "snn/io/convert.h"
#include "snn/io/music.h"
#include "snn/io/network_files.h"
#include "snn/io/printing.h"
#include "workspace.h"

namespace snn::test {
namespace {

namespace fs = std::filesystem;

TEST(Saving, FollowsLinksEvenToAFileThatIsNotThereYet) {
  const TempDir dir;
  fs::create_symlink("second", dir / "first");
  fs::create_symlink("scratch/big.pt", dir / "second");
  for (const char* content : {"made", "replaced"}) {
    write_file(dir / "first", content);
    EXPECT_TRUE(fs::is_symlink(dir / "first") && fs::is_symlink(dir / "second"));
    EXPECT_EQ(contents(dir / "scratch/big.pt"), content);
  }
  fs::create_symlink("loop", dir / "loop");
  EXPECT_ERROR(write_file(dir / "loop", ""), FileError, "loop");
}

TEST(Saving, KeepsAFilesPermissions) {
  const TempDir dir;
  const auto file = dir.write("private.pt", "old");
  for (const auto mode : {fs::perms{0600}, fs::perms{0664}}) {
    fs::permissions(file, mode);
    write_file(file, "new");
    EXPECT_EQ(fs::status(file).permissions(), mode);
  }
}

TEST(Saving, NamesTheTrueCauseOfAFailure) {
  const TempDir dir;
  dir.write("file", "");
  EXPECT_ERROR(write_file(dir / "file/below/x.pt", ""), FileError, "Not a directory");

  // Permissions do not bind root, so the test then acts as nobody.
  const auto guarded = dir.write("open/guarded.pt", "old");
  fs::permissions(dir.path(), fs::perms{0555});
  fs::permissions(dir / "open", fs::perms::all);
  fs::permissions(guarded, fs::perms{0444});
  const bool root = geteuid() == 0;
  ASSERT_TRUE(!root || setresuid(65534, 65534, 0) == 0);
  EXPECT_ERROR(write_file(dir / "new/x.pt", ""), FileError, "Permission denied");
  EXPECT_ERROR(write_file(guarded, "new"), FileError, "Permission denied");
  ASSERT_TRUE(!root || setresuid(0, 0, 0) == 0);
  fs::permissions(dir.path(), fs::perms::owner_all);
  EXPECT_EQ(contents(guarded), "old");
}

// NFS passes record locks on regular files to its server, and no others.
TEST(Saving, ALockIsARecordLockThatLeavesNothingBehind) {
  const TempDir dir;
  {
    const LockedFile lock(dir / "lock", LockedFile::IfBusy::give_up);
    EXPECT_FALSE(LockedFile(dir / "lock", LockedFile::IfBusy::give_up).held());
    const int other = open((dir / "lock").c_str(), O_WRONLY);
    EXPECT_NE(lockf(other, F_TLOCK, 0), 0);
    ::close(other);
    EXPECT_FALSE(LockedFile(dir / "lock", LockedFile::IfBusy::give_up).held());
  }
  EXPECT_TRUE(fs::is_empty(dir.path()));
}

// Its threshold and its weights all have this value.
Model marked_model(double mark) {
  Description layer = Description::parse(R"({"type": "Layer", "neuron": {"type": "LIF", "shape": 2},
      "connection": {"type": "Linear", "in_features": 3, "out_features": 2, "bias": false}})");
  layer["neuron"]["threshold"] = layer["connection"]["weight"] = mark;
  return {module_types().create(layer)};
}

TEST(Saving, ANetworkOfSeveralFilesIsAlwaysWhollyOldOrWhollyNew) {
  for (const char* name : {"net.json", "net.yml"}) {
    const TempDir dir;
    marked_model(1).checkpoint().save(dir / "a.pt");
    marked_model(2).checkpoint().save(dir / "b.pt");
    convert_file(dir / "a.pt", dir / "saved/net");
    const auto moments = moments_of(dir / "saved", [&] {
      convert_file(dir / "b.pt", dir / "saved/net" / name, ConvertOptions().force(true));
    });
    std::set<double> seen;
    for (const auto& moment : moments) {
      const Model model = load_model(*moment / "net");
      const double mark = model.network->describe()["neuron"]["threshold"];
      EXPECT_EQ(model.network->parameters()[0].mean().item<double>(), mark);
      seen.insert(mark);
      network_save(marked_model(3), NetworkSaveOptions().directory(moment->path()).name("net"));
      EXPECT_EQ(files_in(moment->path()).count("net/parameters/_parameters_dict.pt"), 1U);
      EXPECT_EQ(
          std::ranges::count_if(files_in(*moment / "net/parameters"),
                                [](const auto& file) { return file.first.starts_with(".spare"); }),
          0);
    }
    EXPECT_EQ(seen, (std::set<double>{1, 2}));
    EXPECT_EQ(files_in(dir / "saved").size(), 3U);
  }
}

TEST(Saving, TwoLearnersOfOneMusicLibraryKeepEachOthersSongs) {
  const TempDir dir;
  const auto tune = [](int first) {
    Melody melody(38);
    for (size_t beat = 0; beat < melody.size(); ++beat) melody[beat] = 50 + (first * beat) % 23;
    return melody;
  };
  MusicMemory one = MusicMemory::open(dir / "songs.pt"),
              other = MusicMemory::open(dir / "songs.pt");
  MusicMemory odd = MusicMemory::open(dir / "songs.pt", {{"beats", 20}});
  one.learn("caf\xE8", tune(3));
  one.learn("reel", tune(4));
  other.learn("caf\xE9", tune(5));
  other.learn("reel", tune(6));
  for (const MusicMemory* memory : {&one, &other, &one, &other}) memory->save(dir / "songs.pt");
  EXPECT_ERROR(odd.save(dir / "songs.pt"), Error, "other options");
  MusicMemory all = MusicMemory::load(dir / "songs.pt");
  EXPECT_THAT(all.songs(), testing::ElementsAre("caf\xE8", "reel", "caf\xE9", "reel (2)"));
  EXPECT_EQ(all.recognize(tune(6))[0].song, "reel (2)");
  EXPECT_EQ(all.recognize(tune(3))[0].song, "caf\xE8");
}

TEST(Printing, EscapesWhatIsNoTextAndKeepsNamesDistinct) {
  EXPECT_EQ(printable("a\n\x1B[31m\xC2\x9B café \xE8\\n"),
            "a\\x0a\\x1b[31m\\xc2\\x9b café \\xe8\\n");
  EXPECT_EQ(json_text({{"k\xE9", {"a\n", 1.5}}}), R"({"k\\xe9":["a\n",1.5]})");
  std::set<std::string> shown, in_json;
  const std::string letters = "\\xe85c\xE8\n\xC3\xA8";
  std::vector<std::string> names = {""};
  for (size_t k = 0; names[k].size() < 4; ++k) {
    for (const char letter : letters) names.push_back(names[k] + letter);
  }
  for (const std::string& name : names) {
    shown.insert(printable(name));
    in_json.insert(Description::parse(json_text(name)).get<std::string>());
  }
  EXPECT_EQ(shown.size(), names.size());
  EXPECT_EQ(in_json.size(), names.size());
}

}  // namespace
}  // namespace snn::test
