# nmix_jax from R. Sourcing this file defines `nm`, which stands for the Python package:
#
#   source(reticulate::import("nmix_jax.r")$script)
#
# Formulas, data frames and unmarkedFrames go in as they are. Tables come back as data frames, and warnings and errors
# as conditions.

nm <- local({
  bridge <- reticulate::import("nmix_jax.r.bridge")

  wrap <- function(handle) structure(list(handle = handle), class = "nmix")

  as_vector <- function(x) {
    values <- if (x$type %in% c("text", "factor")) as.character(x$values) else as.numeric(x$values)
    values[as.integer(x$missing)] <- NA
    values <- switch(x$type,
      logical = as.logical(values),
      factor = factor(values, unique(as.character(x$levels))),
      date = as.Date(values / 86400, origin = "1970-01-01"),
      time = as.POSIXct(values, origin = "1970-01-01", tz = "UTC"),
      values
    )
    if (length(x[["dim"]])) array(values, as.integer(x$dim)) else values
  }

  as_function <- function(handle) {
    force(handle)
    structure(function(...) call_python(handle, list(...)), handle = handle, class = c("nmix", "function"))
  }

  from_python <- function(x) {
    items <- lapply(x[["items"]], from_python)
    if (length(x[["names"]])) names(items) <- as.character(x$names)
    switch(x$kind,
      null = NULL,
      vector = as_vector(x),
      list = items,
      table = {
        table <- data.frame(items, check.names = FALSE, stringsAsFactors = FALSE)
        if (length(x$rows)) rownames(table) <- as.character(x$rows)
        table
      },
      "function" = as_function(x$handle),
      object = wrap(x$handle)
    )
  }

  deliver <- function(outcome) {
    condition <- function(found, kind) {
      structure(list(message = found$message, call = NULL), class = c(found$class, kind, "condition"))
    }
    for (found in outcome$warnings) warning(condition(found, "warning"))
    if (!is.null(outcome$error)) stop(condition(outcome$error, "error"))
    from_python(outcome$result)
  }

  handle_of <- function(x) if (is.function(x)) attr(x, "handle") else .subset2(x, "handle")

  # Date-times with no zone are on this machine's clock, which only R knows.
  with_zones <- function(x) {
    if (inherits(x, "POSIXct") && !nzchar(c(attr(x, "tzone"), "")[1])) {
      return(as.POSIXct(format(x, "%Y-%m-%d %H:%M:%OS6"), "UTC", format = "%Y-%m-%d %H:%M:%OS"))
    }
    if (isS4(x)) {
      for (name in grep("Covs$", names(attributes(x)), value = TRUE)) attr(x, name) <- with_zones(attr(x, name))
    } else if (is.data.frame(x) || (is.list(x) && !is.object(x))) {
      for (at in which(vapply(x, function(part) is.list(part) || is.object(part), TRUE))) x[[at]] <- with_zones(x[[at]])
    }
    x
  }

  call_python <- function(target, arguments) {
    handles <- list()
    prepare <- function(x) {
      if (inherits(x, "python.builtin.object")) x <- wrap(bridge$Handle(x))
      if (inherits(x, "nmix")) {
        handles[[length(handles) + 1]] <<- handle_of(x)
        structure(length(handles), class = "nmix_handle")
      } else if (inherits(x, "formula")) {
        paste(trimws(deparse(x, width.cutoff = 500)), collapse = " ")
      } else if (is.function(x) || is.environment(x)) {
        stop("An R function or environment cannot be passed to nmix_jax.", call. = FALSE)
      } else if (is.list(x) && !is.object(x)) {
        lapply(x, prepare)
      } else if (is.character(x)) {
        enc2utf8(x)
      } else {
        with_zones(x)
      }
    }
    serialised <- serialize(lapply(arguments, prepare), NULL)
    result <- deliver(bridge$call(target, serialised, handles))
    if (is.null(result)) invisible() else result
  }

  # The reader takes files, so an R object is handed to it as one.
  read_survey <- function(path, ...) {
    if (!is.character(path)) {
      folder <- tempfile()
      dir.create(folder)
      on.exit(unlink(folder, recursive = TRUE))
      saveRDS(with_zones(path), file.path(folder, "the survey"), compress = FALSE)
      path <- file.path(folder, "the survey")
    }
    deliver(bridge$get(package, "read_survey"))(path, ...)
  }

  package <- bridge$package()
  member <- function(x, name) if (name == "read_survey") read_survey else deliver(bridge$get(handle_of(x), name))
  registerS3method("$", "nmix", member)
  registerS3method("[[", "nmix", member)
  generics <- c(
    summary = "summary", predict = "predict", fitted = "fitted", residuals = "residuals", confint = "summary",
    coef = "coef", vcov = "covariance", AIC = "aic"
  )
  Map(function(generic, name) {
    registerS3method(generic, "nmix", function(object, ...) {
      found <- member(object, name)
      if (is.function(found)) found(...) else found
    }, envir = asNamespace("stats"))
  }, names(generics), generics)
  registerS3method("print", "nmix", function(x, ...) {
    cat(bridge$text(handle_of(x)), "\n", sep = "")
    invisible(x)
  })
  registerS3method(".DollarNames", "nmix", function(x, pattern = "") {
    grep(pattern, as.character(bridge$names(handle_of(x))), value = TRUE)
  }, envir = asNamespace("utils"))
  wrap(package)
})
