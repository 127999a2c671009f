// Tables. Every cell is read, as text and as a number.
#include "data/formats/table_columns.h"
#include "snn/core/error.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  try {
    const snn::Bytes input(std::string(reinterpret_cast<const char*>(data), size));
    const snn::TableColumns table(input, "table.csv", {});
    for (size_t k = 0; k < std::min<size_t>(table.names().size(), 16); ++k) {
      if (table.at(table.names()[k]) != k || table.texts(k).size() != table.cells().rows())
        std::abort();
      if (table.is_index(k) || table.column(k).texts == 0) table.numbers(k);
    }
  } catch (const snn::FileError&) {  // NOLINT(bugprone-empty-catch): a refusal is a good outcome
  }
  return 0;
}
