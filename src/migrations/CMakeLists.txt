target_sources(copool PRIVATE
  apply.cpp
  file_name.cpp
  file_text.cpp
  layout.cpp
  load.cpp
  plan.cpp
  record.cpp
  script.cpp
  step.cpp)

include(copool-embed.cmake)
