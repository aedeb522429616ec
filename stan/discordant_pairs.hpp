// The function that rank_large.stan leaves undefined. It is C++14 and uses nothing of Stan's.
//
// The rows are in the file that FEDSTAN_STAN_ROWS names, in this machine's byte order: int32 n, columns, levels
// and strata; n int32 levels, where 0 is the highest outcome; then each column, as n doubles. With two levels, the
// rows of level 0 come first. Any further order is right, and that of the first column is quickest.
//
// That is for strata = 0, where every pair counts once. Otherwise the levels are followed by each stratum's first
// level and their end, as int32, and the columns by each row's weight as the higher and as the lower of a pair.
#ifndef FEDSTAN_DISCORDANT_PAIRS_HPP
#define FEDSTAN_DISCORDANT_PAIRS_HPP

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <deque>
#include <fstream>
#include <limits>
#include <numeric>
#include <stdexcept>
#include <utility>
#include <vector>

namespace fedstan {

// Rows are scored a tile at a time, four columns to a pass. Tiles are padded with zeros, so that every row takes
// the same instructions and equal rows get equal scores.
constexpr std::size_t kTile = 64;

inline std::size_t round_up(std::size_t count, std::size_t unit) { return (count + unit - 1) / unit * unit; }

struct Rows {
  std::size_t n, columns;
  int levels;
  std::vector<std::int32_t> level;
  std::vector<double> tiles;  // for each kTile rows, each column's values
  std::vector<std::int32_t> strata;
  std::vector<double> leading, trailing;
};

template <typename T>
std::vector<T> read_values(std::istream& file, std::size_t count) {
  std::vector<T> values(count);
  if (!file.read(reinterpret_cast<char*>(values.data()), count * sizeof(T)))
    throw std::runtime_error("The file of rows that FEDSTAN_STAN_ROWS names is missing or cut short.");
  return values;
}

inline Rows read_rows(const char* path) {
  std::ifstream file(path ? path : "", std::ios::binary);
  const auto shape = read_values<std::int32_t>(file, 4);
  const std::size_t n = shape[0], columns = shape[1], width = round_up(columns, 4);
  Rows rows{n, columns, shape[2], read_values<std::int32_t>(file, n), {}, {}, {}, {}};
  if (shape[3] > 0) rows.strata = read_values<std::int32_t>(file, shape[3] + 1);
  rows.tiles.resize(round_up(n, kTile) * width);
  for (std::size_t j = 0; j < columns; ++j) {
    const auto column = read_values<double>(file, n);
    for (std::size_t i = 0; i < n; ++i) rows.tiles[(i / kTile * width + j) * kTile + i % kTile] = column[i];
  }
  if (shape[3] > 0) {
    rows.leading = read_values<double>(file, n);
    rows.trailing = read_values<double>(file, n);
  }
  return rows;
}

// With two levels only the rows of level 0 are sorted, and the others are located among them.
class PairCounter {
 public:
  explicit PairCounter(Rows rows)
      : rows_(std::move(rows)),
        two_classes_(rows_.levels == 2 && rows_.strata.empty()),
        sorted_rows_(two_classes_ ? std::count(rows_.level.begin(), rows_.level.end(), 0) : rows_.n),
        buckets_((two_classes_ ? 4 : 2) * sorted_rows_),
        score_(round_up(rows_.n, kTile)),
        bucket_(rows_.n),
        starts_(buckets_ + 2),
        sorted_(sorted_rows_ + 3, std::numeric_limits<double>::infinity()),
        ranked_(sorted_rows_),
        key_(rows_.level) {
    if (rows_.strata.empty()) return;
    // Rows are numbered by level, so that their numbers break ties as their levels would.
    std::vector<std::int32_t> order(rows_.n);
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(), [&](auto a, auto b) { return rows_.level[a] < rows_.level[b]; });
    for (const std::int32_t row : order) {
      const auto end = std::upper_bound(rows_.strata.begin(), rows_.strata.end(), rows_.level[row]);
      key_[row] = static_cast<std::int32_t>(members_.size());
      members_.push_back({end[-1], rows_.level[row] - end[-1], *end - end[-1], rows_.leading[row], rows_.trailing[row]});
    }
  }

  double operator()(const std::vector<int>& weights) {
    if (weights.size() != rows_.columns) throw std::runtime_error("The file of rows has the wrong columns.");
    // Each of Stan's transitions starts by evaluating again at a point of the one before.
    const auto known = std::find_if(recent_.begin(), recent_.end(),
                                    [&](const auto& entry) { return entry.first == weights; });
    const double pairs = known == recent_.end() ? count(weights) : known->second;
    recent_.emplace_front(weights, pairs);
    if (recent_.size() > kRemembered) recent_.pop_back();
    return pairs;
  }

 private:
  static constexpr std::size_t kRemembered = 16;
  static constexpr std::uint32_t kCrowded = 32;  // a fuller bucket is sorted apart, so the worst case is n log n

  double count(const std::vector<int>& weights) {
    score(std::vector<double>(weights.begin(), weights.end()));
    choose_buckets();
    sort();
    if (!rows_.strata.empty()) return count_weighted();
    return static_cast<double>(two_classes_ ? count_by_locating() : count_by_levels());
  }

  void score(std::vector<double> w) {
    w.resize(round_up(w.size(), 4));
    const double* x = rows_.tiles.data();
    for (std::size_t first = 0; first < score_.size(); first += kTile) {
      double sums[kTile] = {};
      for (std::size_t j = 0; j < w.size(); j += 4, x += 4 * kTile) {
        const double a = w[j], b = w[j + 1], c = w[j + 2], d = w[j + 3];
        for (std::size_t i = 0; i < kTile; ++i)
          sums[i] += (a * x[i] + b * x[kTile + i]) + (c * x[2 * kTile + i] + d * x[3 * kTile + i]);
      }
      std::copy(sums, sums + kTile, &score_[first]);
    }
  }

  // A higher score never has a lower bucket. The range comes from a sample, which a few outliers will miss.
  void choose_buckets() {
    const std::size_t stride = sorted_rows_ / 64 + 1;
    double low = score_[stride / 2], high = low;
    for (std::size_t i = stride / 2; i + stride / 2 < sorted_rows_; i += stride) {
      low = std::min(low, score_[i]);
      high = std::max(high, score_[i]);
    }
    const double last = buckets_ - 1, edge = low - (high - low) / 4;
    const double scale = std::min(last / (1.5 * (high - low)), std::numeric_limits<double>::max());
    for (std::size_t i = 0; i < rows_.n; ++i)
      bucket_[i] = static_cast<std::int32_t>(std::min(last, std::max(0.0, (score_[i] - edge) * scale)));
  }

  // By score, then by level, so that a tie is discordant. Afterwards bucket b begins at starts_[b].
  void sort() {
    std::fill(starts_.begin(), starts_.end(), 0);
    for (std::size_t i = 0; i < sorted_rows_; ++i) ++starts_[bucket_[i] + 2];
    crowded_.clear();
    std::uint32_t filled = 0;
    for (std::size_t b = 0; b < buckets_; ++b) {
      if (starts_[b + 2] > kCrowded) crowded_.push_back(b);
      starts_[b + 2] = filled += starts_[b + 2];
    }
    for (std::size_t i = 0; i < sorted_rows_; ++i)
      ranked_[starts_[bucket_[i] + 1]++] = {score_[i], key_[i]};
    for (const std::size_t b : crowded_) {
      const auto begin = ranked_.begin() + starts_[b], end = ranked_.begin() + starts_[b + 1];
      if (!std::is_sorted(begin, end)) std::sort(begin, end);
    }
    for (std::size_t i = 1; i < sorted_rows_; ++i) {
      if (ranked_[i].first > ranked_[i - 1].first) continue;
      const auto row = ranked_[i];
      std::size_t at = i;
      for (; at > 0 && row < ranked_[at - 1]; --at) ranked_[at] = ranked_[at - 1];
      ranked_[at] = row;
    }
  }

  std::int64_t count_by_locating() {
    for (std::size_t i = 0; i < sorted_rows_; ++i) sorted_[i] = ranked_[i].first;
    const double* const sorted = sorted_.data();
    std::int64_t pairs = 0;
    for (std::size_t i = sorted_rows_; i < rows_.n; ++i) {
      const double value = score_[i];
      const std::size_t at = starts_[bucket_[i]];
      if (sorted[at + 2] <= value)
        pairs += std::upper_bound(sorted + at, sorted + starts_[bucket_[i] + 1], value) - sorted;
      else
        pairs += at + (sorted[at] <= value) + (sorted[at + 1] <= value);
    }
    return pairs;
  }

  // Each pair is counted at the first hexadecimal digit in which its two levels differ. Unlike a Fenwick
  // tree, this has no branch to mispredict.
  std::int64_t count_by_levels() {
    std::int32_t above[16][16];
    for (int digit = 0; digit < 16; ++digit)
      for (int other = 0; other < 16; ++other) above[digit][other] = other > digit;
    std::int64_t pairs = 0;
    for (int shift = 0, top = rows_.levels - 1; top > 0; shift += 4, top >>= 4) {
      lower_.assign((top | 15) + 1, 0);  // rows so far with the same leading digits and a lower digit here
      for (const auto& row : ranked_) {
        const int own = row.second >> shift;
        pairs += lower_[own];
        std::int32_t* const group = &lower_[own & ~15];
        std::int32_t sums[16];  // apart from the group, so that the compiler adds them as vectors
        for (int other = 0; other < 16; ++other) sums[other] = group[other] + above[own & 15][other];
        std::copy(sums, sums + 16, group);
      }
    }
    return pairs;
  }

  // Each stratum has its own stretch of the array for a Fenwick tree over its levels.
  double count_weighted() {
    tree_.assign(rows_.levels + 1, 0.0);
    double pairs = 0;
    for (const auto& row : ranked_) {
      const Member& member = members_[row.second];
      double* const tree = &tree_[member.first];
      double above = 0;
      for (std::int32_t k = member.level; k > 0; k &= k - 1) above += tree[k];
      pairs += above * member.trailing;
      for (std::int32_t k = member.level + 1; k < member.levels; k += k & -k) tree[k] += member.leading;
    }
    return pairs;
  }

  struct Member {
    std::int32_t first, level, levels;  // its stratum's first level, its own from there, and their number
    double leading, trailing;
  };

  const Rows rows_;
  const bool two_classes_;
  const std::size_t sorted_rows_, buckets_;
  std::vector<double> score_;
  std::vector<std::int32_t> bucket_, lower_;
  std::vector<std::uint32_t> starts_;
  std::vector<std::size_t> crowded_;
  std::vector<double> sorted_;
  std::vector<std::pair<double, std::int32_t>> ranked_;
  std::vector<std::int32_t> key_;
  std::vector<Member> members_;
  std::vector<double> tree_;
  std::deque<std::pair<std::vector<int>, double>> recent_;
};

}  // namespace fedstan

namespace fedstan_model_namespace {

// Each chain is a process of its own, so one counter serves.
inline double discordant_pairs(const std::vector<int>& weights, std::ostream*) {
  static fedstan::PairCounter counter(fedstan::read_rows(std::getenv("FEDSTAN_STAN_ROWS")));
  return counter(weights);
}

}  // namespace fedstan_model_namespace

#endif
