# An R formula in the language that the broadcast carries. Nothing in it is evaluated.

term_operators <- c("+", "-", "*", "/", ":", "^", "(", "%in%")
value_operators <- c("+", "-", "*", "/", "^", "==", "!=", "<", "<=", ">", ">=", "&", "|", "!")
plain_functions <- c("I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "offset")
other_functions <- c("scale", "factor", "relevel", "poly", "bs", "ns", "cut", "ifelse", "pmin", "pmax")

spelled <- function(x) {
  deparse1(x, backtick = TRUE, control = NULL)
}

refuse_term <- function(x, ...) {
  abort("The formula cannot use ", spelled(x), ": ", ..., ".")
}

function_name <- function(x) {
  if (is.call(x)) sub("^(base|stats|splines|survival)::", "", deparse1(x[[1]], backtick = FALSE)) else ""
}

translate_name <- function(x) {
  name <- as.character(x)
  if (grepl("`", name, fixed = TRUE) || !nzchar(name)) {
    abort("The formula has an empty name, or one that holds a backtick. Rename the column.")
  }
  simple <- grepl("^[A-Za-z][A-Za-z0-9._]*$", name) && !name %in% c("True", "False", "TRUE", "FALSE")
  if (simple) name else paste0("`", name, "`")
}

translate_literal <- function(x) {
  if (length(x) != 1 || is.na(x) || is.complex(x) || is.infinite(x)) {
    refuse_term(x, "a constant must be a finite number, text, TRUE or FALSE")
  }
  if (is.character(x)) {
    quote <- if (grepl("\"", x, fixed = TRUE)) "'" else "\""
    if (grepl(quote, x, fixed = TRUE)) {
      refuse_term(x, "text cannot hold both kinds of quote")
    }
    return(paste0(quote, x, quote))
  }
  if (is.logical(x)) {
    return(as.character(x))
  }
  short <- sprintf("%.15g", x)
  if (as.double(short) == x) short else sprintf("%.17g", x)
}

# An option such as df or knots, which must be written out.
translate_option <- function(x, term) {
  name <- function_name(x)
  if (name == "c") {
    items <- vapply(as.list(x)[-1], translate_option, "", term)
    return(paste0("[", paste(items, collapse = ", "), "]"))
  }
  if (name == "-" && length(x) == 2) {
    return(paste0("-", translate_option(x[[2]], term)))
  }
  if (is.name(x) && as.character(x) %in% c("T", "F")) {
    return(as.character(x == "T"))
  }
  if (identical(x, Inf)) {
    return("Inf")
  }
  if (!is.atomic(x)) {
    refuse_term(term, "other sites cannot see your R session, so write out the value of ", spelled(x))
  }
  translate_literal(x)
}

# The arguments of a call by name, refusing any that has no translation.
arguments_of <- function(x, definition, allowed) {
  given <- tryCatch(
    as.list(match.call(definition, x))[-1],
    error = function(error) refuse_term(x, conditionMessage(error))
  )
  if (!"x" %in% names(given) || !all(names(given) %in% c("x", allowed))) {
    takes <- if (length(allowed) > 0) paste(" and", toString(allowed)) else " and nothing else"
    refuse_term(x, "here it takes one variable", takes, ". Otherwise, compute it as a column of the data")
  }
  given
}

translate_value <- function(x) {
  if (is.name(x)) {
    return(translate_name(x))
  }
  if (!is.call(x)) {
    return(translate_literal(x))
  }
  name <- function_name(x)
  if (name %in% c("(", value_operators)) {
    parts <- vapply(as.list(x)[-1], translate_value, "")
    return(if (name == "(") paste0("(", parts, ")") else joined(name, parts))
  }
  if (name %in% plain_functions) {
    return(paste0(name, "(", translate_value(arguments_of(x, function(x, ...) NULL, NULL)$x), ")"))
  }
  switch(name,
    scale = translate_scale(x),
    factor = ,
    as.factor = ,
    relevel = translate_factor(x),
    poly = translate_poly(x),
    bs = ,
    ns = translate_spline(x, name),
    cut = translate_cut(x),
    `%in%` = paste(translate_value(x[[2]]), "%in%", translate_option(x[[3]], x)),
    ifelse = translate_several(x, name, function(test, yes, no) NULL),
    Surv = translate_several(
      x, name, if (length(x) > 3) function(time, time2, event) NULL else function(time, event) NULL
    ),
    pmin = ,
    pmax = ,
    strata = translate_several(x, name),
    `$` = ,
    `[[` = ,
    `[` = refuse_term(x, "every variable must be a column of the data, named on its own"),
    C = refuse_term(x, "only treatment contrasts are supported. Write factor(x), or relevel(x, ref = \"a\")"),
    refuse_term(
      x, "the functions that every site can repeat are ", toString(c(plain_functions, other_functions)),
      ", Surv and strata. Compute it as a column of the data at each site"
    )
  )
}

joined <- function(operator, parts) {
  if (length(parts) == 1) paste0(operator, parts) else paste(parts[1], operator, parts[2])
}

# A function of several variables, whose arguments `definition` names. Without one, none may be named.
translate_several <- function(x, name, definition = NULL) {
  given <- as.list(x)[-1]
  if (!is.null(definition)) {
    given <- tryCatch(as.list(match.call(definition, x))[-1], error = function(error) NULL)
    if (length(given) != length(formals(definition))) {
      refuse_term(x, "write ", name, "(", toString(names(formals(definition))), ")")
    }
  } else if (!is.null(names(given))) {
    refuse_term(x, "here it takes only variables. A row that lacks one is dropped")
  }
  paste0(name, "(", paste(vapply(given, translate_value, ""), collapse = ", "), ")")
}

translate_cut <- function(x) {
  given <- arguments_of(x, base::cut.default, c("breaks", "labels", "include.lowest", "right"))
  if (function_name(given$breaks) != "c") {
    refuse_term(x, "every site must cut alike, so write out the breaks, as in cut(age, c(-Inf, 50, 70, Inf))")
  }
  with_options("cut", given, x)
}

with_options <- function(name, given, term) {
  options <- vapply(given[-1], translate_option, "", term)
  keys <- sub("Boundary.knots", "boundary", names(options), fixed = TRUE)
  paste0(name, "(", translate_value(given$x), paste(sprintf(", %s=%s", keys, options), collapse = ""), ")")
}

translate_scale <- function(x) {
  given <- arguments_of(x, base::scale, c("center", "scale"))
  flag <- function(name) if (is.null(given[[name]])) "TRUE" else translate_option(given[[name]], x)
  if (flag("center") != "TRUE" || !flag("scale") %in% c("TRUE", "FALSE")) {
    refuse_term(x, "write constants of your own inside I(), as in I((age - 50) / 10)")
  }
  paste0(if (flag("scale") == "TRUE") "scale(" else "center(", translate_value(given$x), ")")
}

# What a call of factor(), as.factor() or relevel() does to the variable inside it.
factor_call <- function(x) {
  name <- function_name(x)
  if (name == "relevel") {
    given <- arguments_of(x, stats::relevel, "ref")
    if (!is_string(given$ref)) {
      refuse_term(x, "name the reference level in quotes, as in ref = \"a\"")
    }
    return(utils::modifyList(factor_call(given$x), list(ref = given$ref)))
  }
  if (name == "as.factor") {
    return(utils::modifyList(factor_call(arguments_of(x, base::as.factor, NULL)$x), list(bare = FALSE)))
  }
  if (name != "factor") {
    return(list(inner = x, bare = TRUE, unordered = FALSE, keeps_contrasts = TRUE))
  }
  given <- arguments_of(x, base::factor, "ordered")
  if (!is.null(given$ordered) && translate_option(given$ordered, x) != "FALSE") {
    refuse_term(x, "only treatment contrasts are supported. Write ordered = FALSE")
  }
  changes <- list(bare = FALSE, unordered = !is.null(given$ordered), keeps_contrasts = FALSE)
  utils::modifyList(factor_call(given$x), changes)
}

translate_factor <- function(x) {
  found <- factor_call(x)
  ref <- if (!is.null(found$ref)) paste0(", ref=", translate_literal(found$ref))
  paste0("C(", translate_value(found$inner), ref, ")")
}

translate_poly <- function(x) {
  call <- x
  # poly() takes an unnamed second argument as its degree.
  unnamed <- if (is.null(names(x))) seq_along(x)[-1] else which(!nzchar(names(x)))[-1]
  by_position <- length(unnamed) == 2 && !"degree" %in% names(x)
  if (by_position) {
    names(call) <- replace(if (is.null(names(x))) character(length(x)) else names(x), unnamed[2], "degree")
  }
  given <- arguments_of(call, stats::poly, c("degree", "raw"))
  degree <- if (!is.null(given$degree)) {
    paste0(if (by_position) ", " else ", degree=", translate_option(given$degree, x))
  }
  raw <- if (!is.null(given$raw)) paste0(", raw=", translate_option(given$raw, x))
  paste0("poly(", translate_value(given$x), degree, raw, ")")
}

translate_spline <- function(x, name) {
  allowed <- c("df", "knots", if (name == "bs") "degree", "Boundary.knots")
  given <- arguments_of(x, if (name == "bs") splines::bs else splines::ns, allowed)
  with_options(name, given, x)
}

note_boundary_knots <- function(variable) {
  if (function_name(variable) %in% c("bs", "ns") && !grepl("boundary=", translate_value(variable))) {
    note(
      "In ", spelled(variable), " the boundary knots are near the 5th and 95th percentiles. R would put ",
      "them at the lowest and highest values, which would disclose two people's data, so its curve differs ",
      "a little. To choose your own, add Boundary.knots = c(low, high)."
    )
  }
}

translate_terms <- function(x) {
  name <- function_name(x)
  if (identical(x, quote(.))) {
    return(".")
  }
  if (name %in% c("|", "~")) {
    refuse_term(x, "there are no grouping terms. For terms that differ between sites, use site_specific")
  }
  if (name %in% setdiff(value_operators, term_operators)) {
    return(paste0("I(", translate_value(x), ")"))
  }
  if (!name %in% term_operators) {
    return(translate_value(x))
  }
  parts <- vapply(as.list(x)[-1], translate_terms, "")
  if (name == "%in%") {
    if (function_name(x[[3]]) %in% term_operators || parts[2] == ".") {
      refuse_term(x, "write the interaction with a colon")
    }
    return(paste0("(", parts[1], "):", parts[2]))
  }
  if (name == "(") paste0("(", parts, ")") else joined(name, parts)
}

variables_of <- function(x) {
  if (function_name(x) %in% term_operators) {
    return(do.call(c, lapply(as.list(x)[-1], variables_of)))
  }
  if (is.language(x)) list(x) else list()
}

check_not_masked <- function(formula) {
  known <- c(plain_functions, other_functions, "as.factor", "Surv", "strata")
  for (name in intersect(all.names(formula), setdiff(known, all.vars(formula)))) {
    found <- get0(name, environment(formula), mode = "function")
    if (!is.null(found) && !is.primitive(found) && !isS4(found) && !isNamespace(environment(found))) {
      abort("The formula uses your own ", name, "(), which other sites cannot see. Make it a column instead.")
    }
  }
}

translate_formula <- function(formula) {
  if (is_string(formula)) {
    formula <- tryCatch(stats::as.formula(formula, globalenv()), error = function(error) NULL)
  }
  if (!inherits(formula, "formula") || length(formula) != 3) {
    abort("formula must have the form outcome ~ predictors.")
  }
  if (!is.null(environment(formula))) {
    check_not_masked(formula)
  }
  # A formula built by substitution has no brackets until it is printed and read again.
  call <- str2lang(deparse1(formula[seq_len(3)], control = c("keepInteger", "digits17")))
  left <- translate_value(call[[2]])
  if (function_name(call[[2]]) %in% c("(", value_operators)) {
    left <- paste0("I(", left, ")")
  }
  text <- paste(left, "~", translate_terms(call[[3]]))
  calls <- Filter(is.call, variables_of(call[[3]]))
  lapply(unique(calls), note_boundary_knots)
  spellings <- stats::setNames(lapply(calls, spelled), vapply(calls, translate_terms, ""))
  list(
    # Without its environment, which may hold the data and would be saved with the model.
    formula = stats::as.formula(call, baseenv()),
    text = text,
    spellings = spellings[!duplicated(names(spellings))]
  )
}
