// Prints the number of discordant pairs for each line of weights that it reads.
#include "discordant_pairs.hpp"

#include <iostream>
#include <iterator>
#include <sstream>
#include <string>

int main() {
  std::cout.precision(17);
  for (std::string line; std::getline(std::cin, line);) {
    std::istringstream words(line);
    const std::vector<int> weights{std::istream_iterator<int>(words), std::istream_iterator<int>()};
    std::cout << fedstan_model_namespace::discordant_pairs(weights, nullptr) << '\n';
  }
}
