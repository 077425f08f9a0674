// Expat: XML with namespaces and document types. Text whose grammar turns on keywords.
#include <expat.h>
#include <stdint.h>

static void on_start(void *parser, const char *name, const char **attributes) {}
static void on_text(void *parser, const char *text, int len) {}
static void on_comment(void *parser, const char *text) {}
static void on_instruction(void *parser, const char *target, const char *text) {}

static void on_element_type(void *parser, const char *name, XML_Content *model) {
  XML_FreeContentModel(parser, model);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size > 4096) return 0;
  XML_Parser parser = XML_ParserCreateNS(NULL, '|');
  // The salt would come from the clock, and the edges with it.
  XML_SetHashSalt(parser, 1);
  XML_UseParserAsHandlerArg(parser);
  XML_SetParamEntityParsing(parser, XML_PARAM_ENTITY_PARSING_ALWAYS);
  XML_SetStartElementHandler(parser, on_start);
  XML_SetCharacterDataHandler(parser, on_text);
  XML_SetCommentHandler(parser, on_comment);
  XML_SetProcessingInstructionHandler(parser, on_instruction);
  XML_SetElementDeclHandler(parser, on_element_type);
  XML_Parse(parser, (const char *)data, (int)size, 1);
  XML_ParserFree(parser);
  return 0;
}
