# frozen_string_literal: true

module Valkyrie
  module Filestore
    # The base of this gem's errors. The message gives the cause and the next step.
    class Error < StandardError; end

    # There is no such file, or it was withdrawn or deleted.
    class NotFound < Error; end

    # The stored bytes are not those that were recorded.
    class Damaged < Error; end

    # The server could not be reached, or broke off. A write may or may not have been stored.
    class Unavailable < Error; end
  end
end
