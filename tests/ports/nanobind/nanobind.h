// Takes nanobind's place, so that the modules' own bindings can be called through a pipe.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <tuple>
#include <utility>

#include "ndarray.h"

namespace nanobind {

// One argument, as remote.py sends it.
struct Value {
    enum Tag : std::int64_t { none, integer, real, text, array, list } tag = none;
    std::int64_t whole = 0;  // an integer, or the size of an array's numbers
    double number = 0;
    std::string bytes;  // a text, or an array's memory
    bool floating = false, contiguous = false, writable = false;
    std::vector<std::int64_t> sides, steps;
    std::vector<Value> items;
};

// The argument is not for this overload.
struct Mismatch {};

inline void expect(bool condition) {
    if (!condition) throw Mismatch{};
}

// No Python object crosses the pipe, and no lock is held.
struct handle {
    bool is_none() const { return true; }
    void operator()() const {}
};
struct gil_scoped_release {
    gil_scoped_release() {}
};
using gil_scoped_acquire = gil_scoped_release;

inline void take(Value& value, handle&) { expect(value.tag == Value::none); }

inline void take(Value& value, std::string& text) {
    expect(value.tag == Value::text);
    text = value.bytes;
}

template <class Scalar>
std::enable_if_t<std::is_scalar_v<Scalar>> take(Value& value, Scalar& scalar) {
    if constexpr (std::is_floating_point_v<Scalar>)
        if (value.tag == Value::real) return void(scalar = Scalar(value.number));
    expect(value.tag == Value::integer);
    scalar = Scalar(value.whole);
}

template <class Number, class Rank, class... Demands>
void take(Value& value, ndarray<Number, Rank, Demands...>& array) {
    expect(value.tag == Value::array && value.sides.size() == Rank::value &&
           value.whole == sizeof(Number) && value.floating == std::is_floating_point_v<Number> &&
           (value.contiguous || !array.contiguous));
    value.writable = !std::is_const_v<Number>;
    array = {reinterpret_cast<Number*>(value.bytes.data()), value.sides, value.steps};
}

template <class Item>
void take(Value& value, std::optional<Item>& item) {
    if (value.tag != Value::none) take(value, item.emplace());
}

template <class Item>
void take(Value& value, std::vector<Item>& items) {
    expect(value.tag == Value::list);
    for (Value& item : value.items) take(item, items.emplace_back());
}

// What the modules define. A function returns nothing, or names.
using Names = std::vector<std::string>;
inline std::multimap<std::string, std::function<Names(std::vector<Value>&)>> functions;
inline std::map<std::string, std::int64_t> constants;

template <class Result, class... Arguments>
Names call(const std::function<Result(Arguments...)>& function, std::vector<Value>& values) {
    expect(values.size() <= sizeof...(Arguments));
    values.resize(sizeof...(Arguments));  // every default is None
    std::tuple<std::decay_t<Arguments>...> arguments;
    Value* next = values.data();
    std::apply([&](auto&... argument) { (take(*next++, argument), ...); }, arguments);
    if constexpr (std::is_void_v<Result>) return std::apply(function, arguments), Names{};
    else return std::apply(function, arguments);
}

struct none {};
struct arg {
    arg noconvert() const { return {}; }
    arg none() const { return {}; }
    arg operator=(struct none) const { return {}; }
};

struct module_ {
    std::string prefix;

    std::int64_t& attr(const std::string& name) { return constants[prefix + name]; }

    template <class Function, class... Annotations>
    void def(const char* name, Function function, Annotations...) {
        functions.emplace(prefix + name, [typed = std::function(function)](std::vector<Value>& values) {
            return call(typed, values);
        });
    }
};

template <class Enum>
struct enum_ {
    module_ members;

    enum_(const module_& module, const char* name) : members{module.prefix + name + "."} {}
    enum_& value(const char* name, Enum member) { return members.attr(name) = int(member), *this; }
};

}  // namespace nanobind

#define NB_MODULE(name, module) void define##name(nanobind::module_ module)
