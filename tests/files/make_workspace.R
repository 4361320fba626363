# Writes workspace.RData and inventory.rds: made-up tables, beside objects that are not tables.
library(haven)
survey <- tibble::tibble(
  code = c("01001", "Zürich", "札幌市"),
  level = factor(c("high", "low", "low"), levels = c("low", "high")),
  n = c(1L, NA, 3L),
  day = as.Date(c("2024-01-02", NA, "2020-05-06")),
  sex = labelled(c(1, 2, 1), c(male = 1, female = 2)),
  income = labelled_spss(c(10, 999, 20), c(refused = 999), na_values = 999)
)
areas <- data.frame(y = c(1.5, 2.5), row.names = c("north", "south"))
fit <- lm(y ~ 1, areas)
save(survey, areas, fit, file = "workspace.RData")

plots <- cbind(data.frame(a = 1:3), data.frame(a = 4:6))
plots <- structure(
  c(plots, list(
    series = ts(c(7, 8, 9), start = 2000), scaled = scale(c(2, 4, 6)),
    level = addNA(factor(c("u", NA, "v"))), pair = cbind(low = 1:3, high = 2:4)
  )),
  class = "data.frame", row.names = 1:3
)
saveRDS(list(plots = plots, note = "text", more = list(zones = data.frame(x = 1:2))), "inventory.rds")
