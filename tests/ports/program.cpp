// Answers the calls of remote.py on the standard input and output. Every word has 64 bits.
#include <nanobind/nanobind.h>

#include <cstdio>
#include <cstdlib>
#include <stdexcept>

#if defined(_WIN32)
#include <fcntl.h>
#include <io.h>
#endif

using nanobind::Names;
using nanobind::Value;

NB_MODULE(_native, module);
NB_MODULE(_projection, module);

void read_into(void* to, std::size_t bytes) {
    if (std::fread(to, 1, bytes, stdin) != bytes) std::exit(0);  // the caller has finished
}

template <class Word = std::int64_t>
Word read_word() {
    Word word;
    read_into(&word, sizeof word);
    return word;
}

std::string read_bytes() {
    std::string bytes(read_word(), '\0');
    read_into(bytes.data(), bytes.size());
    return bytes;
}

Value read_value() {
    Value value;
    value.tag = Value::Tag(read_word());
    if (value.tag == Value::integer) value.whole = read_word();
    if (value.tag == Value::real) value.number = read_word<double>();
    if (value.tag == Value::text) value.bytes = read_bytes();
    if (value.tag == Value::list)
        for (auto left = read_word(); left > 0; --left) value.items.push_back(read_value());
    if (value.tag == Value::array) {
        value.whole = read_word(), value.floating = read_word(), value.contiguous = read_word();
        for (auto left = read_word(); left > 0; --left)
            value.sides.push_back(read_word()), value.steps.push_back(read_word());
        value.bytes = read_bytes();
    }
    return value;
}

void write_word(std::int64_t word) { std::fwrite(&word, sizeof word, 1, stdout); }

void write_bytes(const std::string& bytes) {
    write_word(bytes.size());
    std::fwrite(bytes.data(), 1, bytes.size(), stdout);
}

void write_names(const Names& names) {
    write_word(names.size());
    for (const std::string& name : names) write_bytes(name);
}

// Sends each array back, or no bytes for one that the function could only read.
void write_arrays(const std::vector<Value>& values) {
    for (const Value& value : values) {
        if (value.tag == Value::array) write_bytes(value.writable ? value.bytes : "");
        write_arrays(value.items);
    }
}

Names answer(const std::string& name, std::vector<Value>& arguments) {
    for (auto [overload, end] = nanobind::functions.equal_range(name); overload != end; ++overload) {
        try {
            return overload->second(arguments);
        } catch (const nanobind::Mismatch&) {
        }
    }
    throw std::invalid_argument("no " + name + " takes these arguments");
}

int main() {
#if defined(_WIN32)
    _setmode(_fileno(stdin), _O_BINARY), _setmode(_fileno(stdout), _O_BINARY);
#endif
    define_native({"_native."});
    define_projection({"_projection."});
    write_word(nanobind::constants.size());
    for (const auto& [name, value] : nanobind::constants) write_bytes(name), write_word(value);
    while (std::fflush(stdout) == 0) {
        const std::string name = read_bytes();
        std::vector<Value> arguments = read_value().items;
        try {
            const Names names = answer(name, arguments);
            write_bytes("");
            write_names(names);
            write_arrays(arguments);
        } catch (const std::invalid_argument& error) {
            write_bytes(error.what());
        }
    }
}
