// Stands in for a current CmdStan. Usage: PROGRAM DATA.json; prints the draws as CSV.
// The test writes programs.hpp, which includes each program and defines new_program.
#include "programs.hpp"

#include <stan/callbacks/stream_logger.hpp>
#include <stan/callbacks/stream_writer.hpp>
#include <stan/io/empty_var_context.hpp>
#include <stan/io/json/json_data.hpp>
#include <stan/services/sample/hmc_nuts_unit_e.hpp>

#include <fstream>
#include <iostream>

int main(int, char** arguments) {
  std::ifstream file(arguments[2]);
  stan::json::json_data data(file);
  stan::model::model_base& model = *new_program(arguments[1], data);
  stan::io::empty_var_context no_inits;
  stan::callbacks::interrupt interrupt;
  stan::callbacks::stream_logger logger(std::cerr, std::cerr, std::cerr, std::cerr, std::cerr);
  stan::callbacks::writer unused;
  stan::callbacks::stream_writer draws(std::cout, "# ");
  std::cout.precision(17);
  const int seed = 1, chain = 1, warmup = 10, samples = 120, thin = 1, refresh = 0, depth = 2;
  return stan::services::sample::hmc_nuts_unit_e(model, no_inits, seed, chain, 0.0, warmup, samples, thin, false,
                                                 refresh, 0.5, 0.0, depth, interrupt, logger, unused, draws, unused);
}
