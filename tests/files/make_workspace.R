# Writes workspace.RData: made-up tables, beside objects that are not tables.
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
