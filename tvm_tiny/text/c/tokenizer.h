#ifndef TVMGEN_NAME_TOKENIZER_H_
#define TVMGEN_NAME_TOKENIZER_H_

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* FACTS */

/* Options, to be combined with |. With none, the results are those of the tokenizers package by default. */
#define TVMGEN_NAME_TOKENIZER_NO_TEMPLATE 1u   /* encode: add no tokens such as [CLS] and [SEP] */
#define TVMGEN_NAME_TOKENIZER_NO_PADDING 2u    /* encode: ignore the padding that tokenizer.json asks for */
#define TVMGEN_NAME_TOKENIZER_NO_TRUNCATION 4u /* encode: ignore its truncation */
#define TVMGEN_NAME_TOKENIZER_KEEP_SPECIAL 8u  /* decode: write special tokens too */

/* Turns `length` bytes of UTF-8 into `*count` ids. Returns 0 or a status above. After OUTPUT_FULL, `ids` holds the
 * text truncated to `capacity`, with its template if that fits; after any other status `*count` is 0.
 * It works in static memory, so two threads must not call it at once. */
int32_t tvmgen_NAME_encode(const char* text, uint32_t length, uint32_t options, int32_t* ids, uint32_t capacity,
                           uint32_t* count);

/* Turns ids into `*length` bytes of valid UTF-8 and a NUL, which `capacity` must also hold. After a status, `text`
 * holds the whole characters that came before the fault. */
int32_t tvmgen_NAME_decode(const int32_t* ids, uint32_t count, uint32_t options, char* text, uint32_t capacity,
                           uint32_t* length);

/* Decodes a token at a time: begin, then next for each id, then end. The members are private. */
struct tvmgen_NAME_text_stream {
  uint32_t gap;      /* the form of the last token, plus 1 */
  uint32_t stripped; /* characters removed from the start */
  uint8_t keep_special, held_count;
  uint8_t held[4]; /* an unfinished character */
};

void tvmgen_NAME_decode_begin(struct tvmgen_NAME_text_stream* stream, uint32_t options);

/* Each writes the characters that are now complete, which may be none, and a NUL. PIECE_BYTES is always enough.
 * After a status the text is empty and the stream is as it was. */
int32_t tvmgen_NAME_decode_next(struct tvmgen_NAME_text_stream* stream, int32_t id, char* text, uint32_t capacity,
                                uint32_t* length);
int32_t tvmgen_NAME_decode_end(struct tvmgen_NAME_text_stream* stream, char* text, uint32_t capacity,
                               uint32_t* length);

#ifdef __cplusplus
}
#endif

#endif
